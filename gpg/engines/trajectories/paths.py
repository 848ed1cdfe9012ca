"""Follows the branches' frames through an interval, and sums up what the frames leave out.

That remainder is a polynomial in a and a†. Its time-ordered exponential is exp(Ω), and Ω is taken
to the second order of Magnus's series.
"""

import cmath
import math
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.gauss import collocation, gauss
from gpg.engines.kernel.polynomials import displace
from gpg.model.envelopes import Envelope
from gpg.model.segments import Segment
from gpg.runtime.jit import compiled

NODES = 6
# Over this angle, so many of Gauss's nodes integrate to about 1e-11.
_RADIANS_A_PANEL = 2.5


class Panels(NamedTuple):
    """Short times, each with the drive at its nodes, in units of its own duration."""

    durations: Real
    drives: Complex


@lru_cache(maxsize=256)
def _shape(envelope: Envelope, panels: int) -> Real:
    return envelope((np.arange(panels)[:, None] + gauss(NODES)[0]) / panels) / panels


def panels_of(segments: Sequence[Segment], fastest: float) -> Panels:
    """`fastest` is the highest angular frequency that they must resolve."""
    durations, drives = [], []
    for duration, displacement, _, _, envelope in segments:
        radians = fastest * duration + envelope.radians * bool(displacement)
        count = math.ceil(radians / _RADIANS_A_PANEL) or 1
        durations += [duration / count] * count
        drives.append(displacement * _shape(envelope, count))
    return Panels(np.array(durations, dtype=float), np.concatenate(drives, dtype=complex))


@cache
def _commutators() -> Real:
    """[a†^p a^q, a†^r a^s] in normal order. Axes: (p, q, r, s), then the two powers."""
    table = np.zeros((3, 3, 3, 3, 5, 5))
    for p, q, r, s, k in product(range(3), repeat=5):
        if k and min(p + r, q + s) >= k:
            pairs = math.perm(q, k) * math.comb(r, k) - math.perm(s, k) * math.comb(p, k)
            table[p, q, r, s, p + r - k, q + s - k] = pairs
    return np.ascontiguousarray(table[..., :4, :4]).reshape(81, 16)


class Classes(NamedTuple):
    """For each class of alike branches: its frame at the start, ω, K, and -½ Σ L†L.

    `shares` and `photons` have its probability and its photon number in its frame. They choose the
    means that are taken from the jumps, and weigh the error.
    """

    frames: Complex
    frequencies: Real
    kerr: Real
    decay: Complex
    shares: Real
    photons: Real


@compiled
def _follow_frames(
    panels: Panels, classes: Classes, damping: float, rule: Real, x: Real
) -> Complex:
    """(α, φ, ϑ) and Kerr's mean field, at each panel's nodes and at its end."""
    count = len(classes.frames)
    path = np.empty((len(panels.durations), NODES + 1, count, 4), np.complex128)
    growth, forces = np.empty(NODES + 1, np.complex128), np.empty(NODES)
    for own in range(count):
        alpha, turn, phase = classes.frames[own, 0], classes.frames[own, 1], classes.frames[own, 2]
        for panel, duration in enumerate(panels.durations):
            drive, middle = panels.drives[panel], alpha
            for node in range(NODES):
                middle += rule[NODES, node] * drive[node] / 2
            photons = middle.real**2 + middle.imag**2
            frequency = classes.frequencies[own] + classes.kerr[own] * photons
            for node in range(NODES + 1):
                growth[node] = cmath.exp(complex(damping / 2, frequency) * (duration * x[node]))
            for node in range(NODES + 1):
                total = alpha
                for other in range(NODES):
                    total += rule[node, other] * (drive[other] * growth[other])
                size = growth[node].real ** 2 + growth[node].imag ** 2
                path[panel, node, own, 0] = total * growth[node].conjugate() * (1 / size)
            for node in range(NODES):
                forces[node] = (drive[node] * path[panel, node, own, 0].conjugate()).imag
            for node in range(NODES + 1):
                total = phase
                for other in range(NODES):
                    total += rule[node, other] * forces[other]
                path[panel, node, own, 1] = turn + frequency * duration * x[node]
                path[panel, node, own, 2], path[panel, node, own, 3] = total, photons
            alpha, turn, phase, _ = path[panel, NODES, own]
    return path


@compiled
def _means(path: Complex, jumps: Complex, shares: Real) -> Complex:
    """Each jump's classical value, averaged over the classes. Axes: panel, node, jump."""
    means = np.zeros((len(path), NODES, len(jumps)), np.complex128)
    for jump, p, q in np.ndindex(jumps.shape):
        for panel, node, own in np.ndindex(
            len(path) * (jumps[jump, p, q] != 0), NODES, len(shares)
        ):
            alpha, value = path[panel, node, own, 0], shares[own] * jumps[jump, p, q]
            for power in range(p + q):
                value *= alpha.conjugate() if power < p else alpha
            means[panel, node, jump] += value
    return means


@compiled
def _write_generator(
    out: Complex,
    frame: Complex,
    kerr: float,
    decay: Complex,
    damping: float,
    jumps: Complex,
    means: Complex,
) -> None:
    """-iH - ½ΣL†L in one frame, less the frame's own motion. Each L has lost its mean."""
    alpha, photons = frame[0], frame[3].real
    for p, q in np.ndindex(3, 3):
        out[p, q] = decay[p, q]
        for jump in range(len(jumps)):
            out[p, q] += means[jump].conjugate() * jumps[jump, p, q]
    for jump in range(len(jumps)):
        out[0, 0] -= (means[jump].real ** 2 + means[jump].imag ** 2) / 2
    out[2, 2] -= 0.5j * kerr
    out[1, 1] += 1j * kerr * photons
    out[1, 0] += damping / 2 * alpha
    out[0, 1] -= damping / 2 * alpha.conjugate()
    displace(out, alpha)
    turn = cmath.rect(1.0, frame[1].real)
    for p, q in ((1, 0), (2, 1), (2, 0)):
        factor = turn if p - q == 1 else turn * turn
        out[p, q], out[q, p] = out[p, q] * factor, out[q, p] * factor.conjugate()


@compiled
def _sizes(generator: Complex, photons: float) -> tuple[float, float, float]:
    """How far it moves the state: in all, and by its linear part. Then how fast it shears it."""
    whole = linear = shear = 0.0
    root = math.sqrt(photons)
    for p, q in np.ndindex(3, 3):
        size, degree = abs(generator[p, q].real) + abs(generator[p, q].imag), p + q
        linear += size * (degree == 1)
        size *= (1.0, root, photons, photons * root, photons**2)[degree]
        whole += size * (p != q)
        shear += size / photons * degree * (degree - 1) / 2
    return whole, linear, shear


@compiled
def _magnus(
    path: Complex,
    panels: Panels,
    classes: Classes,
    damping: float,
    jumps: Complex,
    means: Complex,
    rule: Real,
    so_far: Complex,
) -> tuple[Complex, Complex, Real]:
    """Each class's first order, the products for its second, and the error of those.

    `so_far` gets the first order up to each node, unless it is empty.
    """
    count = len(classes.frames)
    first, products = np.zeros((count, 3, 3), np.complex128), np.zeros((count, 9, 9), np.complex128)
    generators, own_panel = np.empty((NODES, 3, 3), np.complex128), np.empty((3, 3), np.complex128)
    errors, flat, summed = np.zeros(count), own_panel.reshape(9), first.reshape(count, 9)
    for own in range(count):
        whole = linear = shear = 0.0
        for panel, duration in enumerate(panels.durations):
            flat[:] = 0
            for node in range(NODES):
                _write_generator(
                    generators[node], path[panel, node, own], classes.kerr[own],
                    classes.decay[own], damping, jumps, means[panel, node],
                )  # fmt: skip
                for p, q in np.ndindex(3, 3):
                    own_panel[p, q] += duration * rule[NODES, node] * generators[node, p, q]
            for node, p, q in np.ndindex(NODES * (len(so_far) > 0), 3, 3):
                total = first[own, p, q]
                for other in range(NODES):
                    total += duration * rule[node, other] * generators[other, p, q]
                so_far[panel * NODES + node, own, p, q] = total
            for late, early in np.ndindex(9, 9):
                products[own, late, early] += flat[late] * summed[own, early] * 0.5
            for place in range(9):
                summed[own, place] += flat[place]
            sizes = _sizes(own_panel, classes.photons[own])
            whole, linear, shear = whole + sizes[0], linear + sizes[1], shear + sizes[2]
            # The second order within a panel is left out. It is that of the generator's change.
            for p, q in np.ndindex(3, 3):
                own_panel[p, q] = duration * (generators[-1, p, q] - generators[0, p, q])
            change = _sizes(own_panel, classes.photons[own])
            errors[own] += (sizes[0] * change[2] + change[0] * sizes[2] + sizes[1] * change[1]) / 12
        errors[own] += whole * shear * (shear + linear) / 12
    return first, products, errors


class Path(NamedTuple):
    """An interval's evolution without a jump: G(end) exp(Ω), with an `error` for each class.

    The others are at the nodes: the frames, the first order of Ω, and each mode jump's mean.
    """

    end: Complex
    exponent: Complex
    errors: Real
    frames: Complex
    so_far: Complex
    means: Complex


def follow(
    panels: Panels, classes: Classes, damping: float, jumps: Complex, with_nodes: bool
) -> Path:
    """`jumps` has those of the mode alone, with the roots of their rates."""
    x, rule = collocation(NODES)
    path, count = _follow_frames(panels, classes, damping, rule, x), len(classes.frames)
    means, nodes = _means(path, jumps, classes.shares), len(path) * NODES * with_nodes
    so_far = np.zeros((nodes, count, 3, 3), dtype=complex)
    exponent, errors = np.zeros((count, 4, 4), dtype=complex), np.zeros(count)
    if classes.kerr.any() or classes.decay.any():
        first, products, errors = _magnus(
            path, panels, classes, damping, jumps, means, rule, so_far
        )
        exponent = (products.reshape(count, -1) @ _commutators()).reshape(count, 4, 4)
        exponent[:, :3, :3] += first
    path[..., 3] = 0
    at_nodes = path[: len(path) * with_nodes, :NODES].reshape(nodes, count, 4)
    means = means.reshape(len(path) * NODES, len(jumps))
    return Path(path[-1, NODES].copy(), exponent, errors, at_nodes, so_far, means)
