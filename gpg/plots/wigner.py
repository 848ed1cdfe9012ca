"""The mode's Wigner function, on a grid that resolves its fringes."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from scipy.ndimage import gaussian_filter1d

from gpg.arrays import Complex, Real
from gpg.model.homodyne import hermite_functions
from gpg.plots.style import COLUMN_WIDTH, PAGE_WIDTH, new_figure

_VISIBLE = 1e-4
_MOST_POINTS = 3501
# About the pixels across a panel.
_PIXELS = 501
# A Gaussian of this many grid steps leaves under 1e-3 of any fringe that the grid would alias.
_BLUR_STEPS = 1.2
_FRINGES_IN_DETAIL = 12


def wigner(density: Complex, real: Real, imaginary: Real, blur: float = 0.0) -> Real:
    """W(α) = (2/π) ∫ <q + y|ρ|q - y> exp(-2ipy) dy at α = (q + ip)/√2, within ±2/π.

    Its axes are (Im α, Re α), and the values of Re α are evenly spaced. With a `blur`, it is
    averaged over a Gaussian of that standard deviation in α. QuTiP's sum over Fock states would
    take a minute at 100 photons.
    """
    q, p, width = (math.sqrt(2) * x for x in (real, imaginary, np.array(blur)))
    reach = math.sqrt(2 * len(density)) + 5
    finer = math.ceil((q[1] - q[0]) * (reach + np.abs(p).max()) / math.pi)
    step = (q[1] - q[0]) / finer
    shifts = np.arange(math.ceil(min(reach, 3 / width if blur else math.inf) / step))
    span = (len(q) - 1) * finer + 1
    positions = q[0] + step * np.arange(-len(shifts), span + len(shifts))
    weights, vectors = np.linalg.eigh(density)
    kept = np.abs(weights) > 1e-10 * np.abs(weights).max()
    wavefunctions = hermite_functions(positions, len(density)).T @ vectors[:, kept]
    kets, bras = wavefunctions * weights[kept], wavefunctions.conj()

    def coherence(shift: int) -> Complex:
        """<q + y|ρ|q - y> at each q."""
        above, below = (
            slice(start, start + span, 1 if blur else finer)
            for start in (len(shifts) + shift, len(shifts) - shift)
        )
        values: Complex = np.einsum("qk,qk->q", kets[above], bras[below])
        return gaussian_filter1d(values, width / step)[::finer] if blur else values

    values = np.zeros((len(p), len(q)))
    # In batches, to bound the memory. Negative y gives the conjugate.
    for batch in np.array_split(shifts, math.ceil(len(shifts) / 512)):
        coherences, y = np.array([coherence(shift) for shift in batch]), step * batch
        factors = np.where(batch, 2, 1) * np.exp(-2 * (y * width) ** 2)
        phases = 2 * np.outer(p, y)
        waves = np.hstack([factors * np.cos(phases), factors * np.sin(phases)])
        values += waves @ np.vstack([coherences.real, coherences.imag])
    return np.asarray(2 / math.pi * step * values)


def wigner_figure(density: Complex) -> Figure:
    """Fringes that are finer than the pixels get a second, magnified panel."""
    populations = np.abs(np.diagonal(density))
    tails = np.cumsum(populations[::-1])[::-1]
    radius = math.sqrt(np.count_nonzero(tails > _VISIBLE * tails[0])) + 1
    # A cat of this radius has the finest fringes, and gets three points to each.
    period, points = math.pi / (2 * radius), 2 * math.ceil(2 * radius**2) + 101
    resolved = points <= _MOST_POINTS
    x = np.linspace(-radius, radius, points if resolved else _PIXELS)
    values = wigner(density, x, x, 0.0 if resolved else _BLUR_STEPS * (x[1] - x[0]))
    panels = [(x, x, values)]
    if points > _PIXELS / 2:
        if resolved:
            row, column = np.unravel_index(values.argmin(), values.shape)
            centre = complex(x[column], x[row])
        else:
            # A cat's fringes lie about its mean amplitude.
            centre = np.sqrt(np.arange(1, len(density))) @ np.diagonal(density, -1) / tails[0]
        around = np.linspace(-1, 1, 121) * period * _FRINGES_IN_DETAIL / 2
        real, imaginary = centre.real + around, centre.imag + around
        if (detail := wigner(density, real, imaginary)).min() < -0.01 * values.max():
            panels.append((real, imaginary, detail))
    figure = new_figure(PAGE_WIDTH if len(panels) > 1 else COLUMN_WIDTH, 2.8)
    all_axes = figure.subplots(1, len(panels), squeeze=False)[0]
    top = max(1e-9, *(np.abs(panel).max() for _, _, panel in panels))
    for axes, panel in zip(all_axes, panels, strict=True):
        image = _draw(axes, *panel, top)
    if len(panels) > 1:
        all_axes[1].set_title("the fringes in the square")
        side = period * _FRINGES_IN_DETAIL
        corner = centre.real - side / 2, centre.imag - side / 2
        all_axes[0].add_patch(Rectangle(corner, side, side, fill=False, linewidth=0.4))
    if len(panels) > 1 or not resolved:
        all_axes[0].set_title("fringes finer than a pixel are averaged")
    figure.colorbar(image, ax=all_axes, label=r"Wigner function $W(\alpha)$", shrink=0.85)
    return figure


def _draw(axes: Axes, real: Real, imaginary: Real, values: Real, top: float) -> AxesImage:
    half = (real[1] - real[0]) / 2
    extent = real[0] - half, real[-1] + half, imaginary[0] - half, imaginary[-1] + half
    axes.set(xlabel=r"Re $\alpha$", ylabel=r"Im $\alpha$")
    # The values are filtered, and not their colours, so that unresolved fringes average to 0.
    return axes.imshow(
        values,
        "RdBu_r",
        vmin=-top,
        vmax=top,
        origin="lower",
        extent=extent,
        interpolation="lanczos" if len(real) > _PIXELS / 2 else "hanning",
        interpolation_stage="data",
    )
