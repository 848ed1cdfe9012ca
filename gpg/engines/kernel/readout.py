"""Observables of the mode, between the frames of each pair of branches."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfc

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.fock import Operators, displacement_band, operator_matrices
from gpg.engines.excursion import Closing, CountPhotons, Excursion
from gpg.engines.kernel.frames import equal_rows, into_one_frame, level_phases
from gpg.engines.kernel.polynomials import coefficients, displaced_polynomials
from gpg.engines.spins.storage import Storages
from gpg.model.brightness import enclosing_centre
from gpg.model.homodyne import hermite_functions, port_gain, quadrature_gain
from gpg.model.pulses import Homodyne
from gpg.model.terms import NUMBER, ONE
from gpg.runtime.threads import in_threads

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_RADIANS_A_PANEL = 16.0
# Past its turning point by this much, a Fock state's density is below rounding.
_TAIL = 7.0
# The same in the root of the photon number, for a displaced Fock state.
_MARGIN = 4.0
# Three standard deviations of a reading.
_WINDOW_REACH = 3 * math.sqrt(0.5)
# A window's edge, and later gates, show some of a cutoff even between branches that end together.
_LEAST_READOUT_SPREAD = 1.0


def readout_spread(
    excursion: Excursion, storages: Storages, ends: Complex, likely: NDArray[np.bool_]
) -> float:
    """How far apart two `likely` branches end whose coherence an experiment's figures can see.

    They must be read in the same window, and agree in any register that is then discarded.
    """
    seen = np.outer(likely, likely)
    by_register = np.indices([len(storage.m) for storage in storages]).reshape(2, -1)
    for register in excursion.discarded:
        seen &= np.equal.outer(by_register[register], by_register[register])
    efficiency, reached = excursion.environment.noise.homodyne_efficiency, []
    for window in excursion.closings:
        assert isinstance(window, Homodyne)
        gain = quadrature_gain(window, efficiency) * (port_gain(window, 0.0) if window.port else 1)
        x = 2 * (gain * ends).real
        reached.append((x > window.low - _WINDOW_REACH) & (x < window.high + _WINDOW_REACH))
    seen &= np.transpose(reached) @ np.array(reached)
    return _LEAST_READOUT_SPREAD + float(np.abs(ends - ends[:, None])[seen].max(initial=0))


def _window_grid(
    homodyne: Homodyne, efficiency: float, span: tuple[float, float], wavenumber: float
) -> tuple[Real, Real]:
    """Quadrature nodes in x before the detector, and weights times the chance to be kept."""
    gain, blur = math.sqrt(efficiency), math.sqrt(1 - efficiency)
    panels = math.ceil((span[1] - span[0]) * wavenumber / _RADIANS_A_PANEL)
    edges = np.linspace(*span, panels + 1)
    if gain:
        # The window's edges are sharp, or blurred over a width that may be far below a panel's.
        near = np.add.outer([homodyne.low, homodyne.high], blur * np.arange(-6, 7, 2)) / gain
        edges = np.union1d(edges, near[(near > span[0]) & (near < span[1])])
    halves = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + halves * (_NODES + 1)).ravel(), (halves * _WEIGHTS).ravel()
    if blur:
        kept = (
            erfc((homodyne.low - gain * x) / blur) - erfc((homodyne.high - gain * x) / blur)
        ) / 2
    else:
        kept = ((x > homodyne.low) & (x < homodyne.high)).astype(float)
    return x[kept > 0], (weights * kept)[kept > 0]


def _wavefunctions(
    homodyne: Homodyne, efficiency: float, frames: Complex, levels: int
) -> tuple[Real, Real, Real, Complex, Complex]:
    """Nodes x and their weights, and three factors of <x|G|n>: those that depend on (branch, n, x),
    on (branch, x), and the conjugate of that on (branch, n)."""
    centres = math.sqrt(2) * frames[:, 0] * np.exp(-1j * homodyne.phase)
    position, momentum = centres.real[:, None], centres.imag[:, None]
    width = math.sqrt(2 * levels) + _TAIL
    span = position.min() - width, position.max() + width
    x, weights = _window_grid(
        homodyne, efficiency, span, float(np.ptp(momentum)) + 2 * width - _TAIL / 2
    )
    shapes = hermite_functions(x - position, levels).swapaxes(0, 1)
    waves = np.exp(1j * (frames[:, 2:3].real + momentum * (x - position / 2)))
    turns = level_phases(frames, levels).conj() * np.exp(1j * homodyne.phase * np.arange(levels))
    return x, weights, shapes, waves, turns


def _window(
    homodyne: Homodyne, efficiency: float, frames: Complex, pairs: Index, levels: Index
) -> Complex:
    most = int(levels.max())
    x, weights, shapes, waves, turns = _wavefunctions(homodyne, efficiency, frames, most)
    position = math.sqrt(2) * (frames[:, 0] * np.exp(-1j * homodyne.phase)).real
    width = np.sqrt(2 * levels) + _TAIL
    first, last = np.searchsorted(x, [position - width, position + width])
    matrices = np.zeros((len(pairs), most, most), dtype=complex)
    places = {(bra, ket): index for index, (bra, ket) in enumerate(pairs.tolist())}
    # The others are these pairs' adjoints.
    computed = [(bra, ket) for bra, ket in places if bra <= ket or (ket, bra) not in places]

    def integrate(start: int, stride: int) -> None:
        for bra, ket in computed[start::stride]:
            rows, columns = levels[bra], levels[ket]
            near = slice(max(first[bra], first[ket]), min(last[bra], last[ket]))
            between = waves[bra, near].conj() * waves[ket, near] * weights[near]
            left, right = shapes[bra, :rows, near], shapes[ket, :columns, near].T
            matrix = matrices[places[bra, ket], :rows, :columns]
            matrix.real, matrix.imag = (left * between.real) @ right, (left * between.imag) @ right
            matrix *= np.outer(turns[bra, :rows], turns[ket, :columns].conj())
            if bra != ket and (ket, bra) in places:
                matrices[places[ket, bra], :columns, :rows] = matrix.conj().T

    in_threads(integrate, len(computed) * len(x) * most**2 / 10)
    return matrices


def as_closed(
    vectors: Complex, closings: Sequence[Closing], efficiency: float, frames: Complex
) -> Iterator[Complex]:
    """For each closing O, vectors whose inner products are those of G_bra† O G_ket between these.

    Axes: branch, vector, level.
    """
    levels, shared = vectors.shape[-1], None
    centre = enclosing_centre(frames[:, 0])
    distance = float(np.abs(frames[:, 0] - centre).max())
    rows = int((math.sqrt(levels) + distance + _MARGIN) ** 2)
    rows = min(rows, levels + 2 + displacement_band(distance, rows, 1e-8))
    for closing in closings:
        if isinstance(closing, Homodyne):
            _, weights, shapes, waves, turns = _wavefunctions(closing, efficiency, frames, levels)
            turned = vectors * turns.conj()[:, None]
            values = turned.real @ shapes + 1j * (turned.imag @ shapes)
            yield values * (waves * np.sqrt(weights))[:, None]
            continue
        if shared is None:
            shared = vectors @ into_one_frame(frames, centre, rows, levels).swapaxes(1, 2)
        if isinstance(closing, CountPhotons):
            yield centre * shared[..., :-1] + shared[..., 1:] * np.sqrt(np.arange(1, rows))
        else:
            yield shared


def closing_matrices(
    closing: Closing,
    efficiency: float,
    branches: tuple[Index, Index],
    frames: Complex,
    levels: Index,
) -> tuple[Complex, Index]:
    """G_bra† O G_ket, within each branch's levels, and which matrix is that of each ket and bra."""
    classes, first = equal_rows(frames)
    frames, needed = frames[first], np.ones(len(first), dtype=int)
    np.maximum.at(needed, classes, levels)
    codes = classes[branches[1]] * len(frames) + classes[branches[0]]
    codes, which = np.unique(codes, return_inverse=True)
    pairs = np.column_stack(np.divmod(codes, len(frames)))
    if isinstance(closing, Homodyne):
        return _window(closing, efficiency, frames, pairs, needed), which
    table = np.column_stack([np.zeros_like(codes), pairs])
    polynomial = coefficients(NUMBER if isinstance(closing, CountPhotons) else ONE)
    operators = Operators(
        path := frames[None].copy(), displaced_polynomials(polynomial, path), table
    )
    return operator_matrices(operators, 0, int(needed.max())), which
