"""Any master equation during one segment, in the branches' displaced frames: see docs/theory.md.

The frames follow the drive, the damping and every energy that is diagonal. What is left is a sum
of sandwiches, which is weak, so few steps and few Fock levels do. A register that is rotated while
it interacts is seen from a frame that rotates with it.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.fock import NO_JUMP, Operators, coherent_reach
from gpg.engines.arithmetic.sandwiches import Generator, Sandwich, SandwichSum
from gpg.engines.kernel.frames import FrameMotion
from gpg.engines.kernel.polynomials import mode_operators, no_jump_polynomial, polynomials_along
from gpg.engines.spins.layout import Layout
from gpg.engines.spins.storage import NO_QUBITS, Storage, joint_branches, on_axis
from gpg.engines.spins.superoperators import (
    SPIN_X,
    commutator,
    no_jump_factor,
    node_angles,
    node_weights,
    rates_by_group,
    rotating_frame,
    superoperators,
)
from gpg.model.segments import Segment
from gpg.model.terms import ENERGIES, ONE, SPIN_DEPHASINGS, Equation, Form, Polynomial, Term
from gpg.spin.channels import Sparse

_EIGHTHS = np.linspace(0, 1, 9)


class _SpinTerm(NamedTuple):
    """A term on one group or on whole registers. `axes` has each register's axis of rotation, or
    None where it is not turning."""

    term: Term
    registers: tuple[int, ...]
    group: int | None
    axes: tuple[float | None, ...]

    @property
    def harmonics(self) -> list[int]:
        """Lists the highest harmonic of each register's angle, as seen in its rotating frame."""
        assert self.term.spins is not None
        degree = (1 + (self.term.spins.over == "square")) * (1 + self.term.is_jump)
        return [0 if axis is None else degree for axis in self.axes]


def _at_node_angles(part: _SpinTerm, layout: Layout, resting: Storage) -> Iterator[list[Sparse]]:
    """The part's `Superoperators` on both registers, at each combination of `node_angles`."""
    by_register = []
    for register, storage in enumerate(layout.storages):
        if register not in part.registers:
            by_register.append([[sparse.eye_array(storage.size)] * 3])
            continue
        place = part.registers.index(register)
        frames = (
            rotating_frame(angle, part.axes[place] or 0.0)
            for angle in node_angles(part.harmonics[place])
        )
        # Of an ancilla at rest, only the first element is held.
        whole, size = storage if storage.qubits else resting, storage.size
        each = (superoperators(part.term, whole, part.group, frame) for frame in frames)
        by_register.append([[op[:size, :size] for op in ops if op is not None] for ops in each])
    for data, ancilla in product(*by_register):
        yield [sparse.kron(*pair, format="csr") for pair in zip(data, ancilla, strict=False)]


def _polynomials(parts: tuple[_SpinTerm, ...]) -> tuple[Polynomial, ...]:
    """Lists the mode's polynomials that multiply an operator on the spins in these terms."""
    mixed = [part.term for part in parts if part.term.mode != ONE]
    return tuple(dict.fromkeys(poly for t in mixed for poly in (t.mode, no_jump_polynomial(t))))


@lru_cache(maxsize=64)
def _sandwich_sum(
    layout: Layout,
    resting: Storage,
    mode_jumps: int | None,
    parts: tuple[_SpinTerm, ...],
    turning: tuple[int, ...],
) -> tuple[SandwichSum, list[int]]:
    """Lays out the sum at unit rates, for a sweep to reuse, and each sandwich's weight's index.

    The weights are 1, each part's at its nodes, and the rate of each turning register's angle.
    """
    same = sparse.eye_array(len(layout.ket), dtype=complex)
    first_other = NO_JUMP + 1 + (mode_jumps or 0)
    sandwiches = [Sandwich(same, kind, kind) for kind in range(NO_JUMP + 1, first_other)]
    if mode_jumps is not None:
        sandwiches += [Sandwich(same, left=NO_JUMP), Sandwich(same, right=NO_JUMP)]
    kinds = {poly: first_other + place for place, poly in enumerate(_polynomials(parts))}
    by_weight = [sandwiches]
    for part in parts:
        term, factor = part.term, no_jump_factor(part.term)
        kind, jump = kinds.get(no_jump_polynomial(term), 0), kinds.get(term.mode, 0)
        for left, right, *sandwich in _at_node_angles(part, layout, resting):
            pair = [Sandwich(factor * left, kind), Sandwich(factor.conjugate() * right, right=kind)]
            by_weight.append(pair + [Sandwich(spins, jump, jump) for spins in sandwich])
    for register in turning:
        # The frame follows the nominal rotation only.
        storage = layout.storages[register]
        excess = commutator(storage, SPIN_X, (off.rotation_angle for _, off in storage.groups))
        by_weight.append([Sandwich(on_axis(layout.shape, register, excess))])
    places = [place for place, group in enumerate(by_weight) for _ in group]
    return SandwichSum(layout, [item for group in by_weight for item in group]), places


class Liouvillian:
    """`axes` has each register that takes part: the axis about which it turns, or None if idle.

    The segment's rotations are about x, from a frame in which these axes are x. An idle register's
    dephasing is left out if the equation `commutes_with_dephasing`.
    """

    def __init__(
        self,
        layout: Layout,
        resting: Storage,
        equation: Equation,
        segment: Segment,
        axes: dict[int, float | None],
    ) -> None:
        self.segment, self._equation = segment, equation
        self.turning = tuple(r for r, axis in axes.items() if axis is not None)
        branches = joint_branches(layout.storages, resting)
        still = [register not in self.turning for register in (0, 1)]
        idle = [r in axes and still[r] for r in (0, 1)]
        idle[1] = idle[1] or bool(resting.qubits and axes)
        energies = branches.interaction(equation, idle), branches.precession(equation, idle)
        self.motion = FrameMotion.of(branches, segment, equation, still, sum(energies))
        rated = list(self._parts(layout, resting, axes))
        self._parts_rates, parts = rated, tuple(part for part, _ in rated)
        self._operators = mode_operators(equation, _polynomials(parts))
        has_mode = self.motion.kerr.any() or self._operators.coefficients[NO_JUMP].any()
        self.terms: SandwichSum | None = None
        if has_mode or parts or self.turning:
            jumps = self._operators.jumps if has_mode else None
            self.terms, self._places = _sandwich_sum(layout, resting, jumps, parts, self.turning)
        self._steady: dict[bool, Complex] = {}
        self._find_scales(layout, axes, energies)

    def _parts(
        self, layout: Layout, resting: Storage, axes: dict[int, float | None]
    ) -> Iterator[tuple[_SpinTerm, float]]:
        """Each term with spins that the frames do not follow, with its rate."""
        equation = self._equation
        followed = ENERGIES | SPIN_DEPHASINGS if equation.commutes_with_dephasing else ENERGIES
        has_both = 0 in axes and (1 in axes or resting is not NO_QUBITS)
        for term in equation.terms:
            each = [(0, 1)] * has_both if term.joins_registers else [(r,) for r in axes]
            for registers in each if term.spins else ():
                term_axes = tuple(axes.get(register) for register in registers)
                if term.form in followed and all(axis is None for axis in term_axes):
                    continue
                factor = term.coupling_factor(*(self.segment.coupling[r] for r in registers))
                for group, rate in rates_by_group(equation, term, layout.storages[registers[0]]):
                    if rate := rate * factor:
                        yield _SpinTerm(term, registers, group, term_axes), rate

    def _find_scales(
        self, layout: Layout, axes: dict[int, float | None], energies: tuple[Real, Real]
    ) -> None:
        """The sizes from which the first step and the first cutoff are guessed."""
        equation, segment, motion = self._equation, self.segment, self.motion
        self.hops = self.terms is not None and bool(len(self.terms.hops[0]))
        self.dephasing = equation.total_rate(Form.MODE_DEPHASING) / 2
        self._heating = equation.total_rate(Form.HEATING)
        # The largest Kerr coefficient of any spin state, and the largest chi of any qubit.
        self.strongest_kerr, self.strongest_chi = float(np.abs(motion.kerr).max()), 0.0
        self._strongest_chi_prime = 0.0
        for register, term in product(
            axes, equation.only([Form.FREQUENCY, Form.NONLINEARITY]).terms
        ):
            storage = layout.storages[register]
            rates = rates_by_group(equation, term, storage) if term.spins else ()
            rate = max((abs(value * segment.coupling[register]) for _, value in rates), default=0.0)
            if term.form is Form.FREQUENCY:
                self.strongest_chi = max(self.strongest_chi, rate)
            else:
                self._strongest_chi_prime = max(self._strongest_chi_prime, rate)
                self.strongest_kerr += rate * storage.qubits / 2 * (register in self.turning)
        qubits = sum(storage.qubits for storage in layout.storages)
        # Each term of no known form, by the size of its operator on the spins.
        self._others = [
            (no_jump_polynomial(term), abs(equation.rate(term)) * (qubits if term.spins else 1))
            for term in equation.only([Form.OTHER]).terms
            if term.spins is None or any(part.term is term for part, _ in self._parts_rates)
        ]
        self._angles = {r: turn.angle for r in self.turning if (turn := segment.rotations[r])}
        peak = 2 if segment.envelope.radians else 1
        self._turn_rate = peak * max(map(abs, self._angles.values()), default=0) / segment.duration
        beating = energies[0] + energies[1] * (not equation.commutes_with_dephasing)
        self._steady_beat = float(np.ptp(motion.frequencies) + self.hops * np.ptp(beating))
        self._steady_beat += 2 * self._turn_rate + segment.envelope.radians / segment.duration
        strengths = self.strongest_kerr, self.dephasing, self._heating
        self.spreads = bool(self.hops or any(strengths) or self._others)

    def _weights(self, fractions: Real) -> Real:
        """Computes the sandwiches' weights at these fractions. Axes: moment, sandwich."""
        segment, ones = self.segment, np.ones((len(fractions), 1))
        areas, columns = segment.envelope.area(fractions) if self.turning else 0 * fractions, [ones]
        for part, rate in self._parts_rates:
            factors = (
                node_weights(self._angles[register] * areas, harmonics)
                for register, harmonics in zip(part.registers, part.harmonics, strict=True)
                if harmonics
            )
            columns.append(reduce(_each_with_each, factors, rate * ones))
        for angle in self._angles.values():
            columns.append(angle / segment.duration * segment.envelope(fractions)[:, None])
        return np.hstack(columns)[:, self._places]

    def generator(
        self, frames: Complex, start: float, length: float, x: Real, adjoint: bool
    ) -> Generator:
        """The right-hand side at the fractions x of a step. The adjoint is for observables."""
        assert self.terms is not None
        duration, terms = self.segment.duration, self.terms.adjoint if adjoint else self.terms
        part = Segment(length)
        if self.segment.displacement:
            part = self.segment.part(start / duration, (start + length) / duration)
        path, photons = self.motion.along(frames, part, x)
        polynomials = polynomials_along(path, photons, self.motion.kerr, self._operators, x[:0])
        if adjoint:
            polynomials = np.ascontiguousarray(polynomials.conj().swapaxes(-1, -2))
        if self.turning or adjoint not in self._steady:
            fractions = (start + length * x) / duration if self.turning else x[:1]
            self._steady[adjoint] = terms.coefficients(self._weights(fractions))
        operators = Operators(path, polynomials, terms.operators)
        return Generator(terms, operators, self._steady[adjoint])

    def feeding(self, frames: Complex, levels: int) -> Sparse:
        """How fast each element's norm can feed the others, while no register turns."""
        assert self.terms is not None
        norms = self._operator_norms(self._radius(frames) + math.sqrt(levels))
        return self.terms.feeding(self._weights(np.zeros(1))[0], norms)

    def _operator_norms(self, radius: float) -> Real:
        """Bounds the norm of each operator on the mode, within this distance of the origin."""
        powers = radius ** np.add.outer(*[np.arange(self._operators.coefficients.shape[1])] * 2)
        return np.asarray((np.abs(self._operators.coefficients) * powers).sum(axis=(1, 2)))

    def _radius(self, frames: Complex) -> float:
        return float(np.abs(frames[:, 0]).max()) + abs(self.segment.displacement)

    def _other_rates(self, frames: Complex, levels: int) -> float:
        """By how much the terms of no known form can differ between the levels of a frame."""
        near = self._radius(frames) if self._others else 0.0
        far = near + math.sqrt(levels)
        return sum(
            rate * abs(factor) * (far ** (p + q) - near ** (p + q))
            for polynomial, rate in self._others
            for p, q, factor in polynomial
        )

    def longest_step(self, frames: Complex, levels: int) -> float:
        """Returns the longest stable step. Unstable last levels would pass for too low a cutoff.

        The divisors are the method's limits of stability, with a margin. A step over much more
        than a radian of a coupled rotation also outruns its error estimate.
        """
        photon_range = levels + 2 * float(np.abs(frames[:, 0]).max()) * math.sqrt(levels)
        shear = self.strongest_kerr / 2 * (photon_range**2 - levels**2)
        shear += self._other_rates(frames, levels)
        damping = self.dephasing * photon_range**2
        damping += (self.motion.damping + 4 * self._heating) * levels
        shape = self.segment.envelope.radians / self.segment.duration
        return 1 / max(shear / 1.5 + damping / 2.5, self._turn_rate / 1.1, shape / 4, 1e-300)

    def fastest_beat(self, path: Complex, levels: int) -> float:
        """A generous guess at the highest frequency in the right-hand side."""
        beat = self._steady_beat + 2 * self.strongest_kerr * levels
        if self._others:
            beat += 2 * float(np.abs(self.motion.frequencies).max())
        if self.hops:
            sizes = np.abs(path[..., 0])
            low, high = float(sizes.min()), float(sizes.max())
            photon_range = levels + 2 * high * math.sqrt(levels) + high**2 - low**2
            beat += (self.strongest_chi + self._strongest_chi_prime * high**2) * photon_range
        return beat

    def expected_levels(self, frames: Complex, branch_norms: Real, allowance: float) -> int:
        """A first guess at the cutoff, which saves most of the retries."""
        segment, duration = self.segment, self.segment.duration
        if (cycles := self.strongest_chi * duration / math.tau) > 1:
            segment = segment.part(0, 1 / cycles)
        path, levels = self.motion.along(frames, segment, _EIGHTHS)[0][..., 0], 0.0
        if self.hops and self.terms is not None:
            exposures = np.abs(self._weights(_EIGHTHS)).max(axis=0) * duration
            norms = self._operator_norms(float(np.abs(path).max()))
            levels = hop_reach(
                self.terms, np.outer(norms, exposures), path, branch_norms, allowance
            )
        photons = float(np.abs(path).max()) ** 2
        squeezing = math.sqrt(self.strongest_kerr * photons * duration)
        warming = (self._heating + 2 * self.dephasing * photons) * duration
        for ratio in (squeezing, math.sqrt(warming)):
            if 0 < ratio < 0.5:
                levels = max(levels, math.log(allowance / branch_norms.max()) / math.log(ratio))
        return int(levels) + 1


def _each_with_each(first: Real, second: Real) -> Real:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def hop_reach(
    terms: SandwichSum, exposures: Real, amplitudes: Complex, branch_norms: Real, allowance: float
) -> int:
    """The Fock level reached by what lands in one frame from the origin of another.

    That may take several hops. Each lands in a hump of its own, which a cutoff before it would not
    see. `exposures` has axes (operator on the mode, sandwich): the norm, times the weight and the
    time. `amplitudes` has axes (moment, frame).
    """
    operators, largest = terms.hops
    kind, target, source = operators.T
    one_hop = np.zeros((len(branch_norms),) * 2)
    np.maximum.at(one_hop, (target, source), (largest * exposures[kind]).max(axis=1, initial=0))
    weights, chain, hops = 0 * one_hop, np.diag(branch_norms), 0
    while chain.max() > allowance:
        hops += 1
        chain = one_hop.clip(0, 1) @ chain / hops
        weights = np.maximum(weights, chain.clip(0, branch_norms))
    distances = np.abs(amplitudes[:, :, None] - amplitudes[:, None]).max(axis=0)
    return coherent_reach(distances.ravel() ** 2, weights.ravel(), allowance)
