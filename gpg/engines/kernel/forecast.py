"""What each method would cost on an excursion, judged by the branches' classical paths.

These rules of thumb choose the method, and refuse hopeless work early. No reported error rests on
them.
"""

import math
from functools import lru_cache
from itertools import product

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.cutoffs import round_up
from gpg.engines.excursion import Excursion
from gpg.engines.kernel.driver import stretches
from gpg.engines.kernel.frames import thermal_levels
from gpg.engines.kernel.general.runge_kutta import working_bytes
from gpg.engines.kernel.jumps.intervals import allows_few_jumps
from gpg.engines.kernel.rotation_step import RotationStep
from gpg.engines.spins.storage import Storages
from gpg.model.branches import Branches, propagate
from gpg.model.brightness import enclosing_centre, unmixed_runs
from gpg.model.segments import Segment
from gpg.model.terms import SPIN_FLIPS, Form

# The distance in phase space at which a coherent state has fallen to about 1e-6.
_MARGIN = 3.0
# Past these, the displaced frames are faster than one frame for all the branches.
_MOST_LEVELS, _MOST_LEVELS_COUPLED = 48, 160
# So many parts of a segment, or sequences of spin jumps, still beat Runge-Kutta on a small state.
# It is quicker where the rotations are uncoupled.
_STEPS, _STEPS_IF_UNCOUPLED, _HISTORIES = 20, 1.5, 100
# One basis of the mode spans all the branches at the end.
_FARTHEST_END = 100
# The matrices from which Kraus operators are built, and the levels that rare events add.
_MATRICES_A_BRANCH, _LEVELS_FOR_JUMPS = 600, 8
# How far a flip that fails throws the mode in phase space, with the tail that the cutoff keeps.
_STRIDE = 2.2
# The state, the terms of the jumps' series, their sum and the result.
_KRAUS_COPIES = 4
# An entry of a sandwich, with the keys and their copies by which `SandwichSum` sorts it.
_BYTES_AN_ENTRY = 210


def _turn(excursion: Excursion, segment: Segment) -> float:
    """The angle by which one qubit turns the mode."""
    chi = excursion.environment.device.full_chi
    return abs(chi) * max(map(abs, segment.coupling)) * segment.duration


def _flip_rate(excursion: Excursion) -> float:
    return sum(excursion.equation.total_rate(form) for form in SPIN_FLIPS)


@lru_cache(maxsize=256)
def levels_and_photons(excursion: Excursion) -> tuple[int, float]:
    """The Fock levels needed, and the photons left in the brightest branch at the end.

    It goes by the classical paths, so that hopeless work is refused at once.
    """
    environment, rate = excursion.environment, excursion.equation.total_rate
    kerr = abs(np.max(Branches.of(0.0).frequencies(Segment(0.0), excursion.equation)[1]))
    resizes = len(excursion.segments) < len(excursion.core)
    centre, radius, brightest, shear, size = 0j, 0.0, 0.0, 0.0, 0.0
    runs = list(unmixed_runs(excursion.segments))
    for run, amplitudes in zip(runs, excursion.amplitudes, strict=True):
        if centre:
            amplitudes = np.array(
                propagate(run, excursion.branches(), environment, centre).amplitudes
            )
        sizes = np.abs(amplitudes).max(axis=1).tolist()
        for segment, size in zip(run, sizes[1:], strict=True):
            if time := segment.duration:
                brightest = max(brightest, size)
                shear += kerr * size**2 * time
                diffusion = _MARGIN * size * math.sqrt(rate(Form.MODE_DEPHASING) * time)
                radius = max(radius, diffusion, shear)
                if _flip_rate(excursion) * time > 1e-6:
                    radius = max(radius, size * _turn(excursion, segment))
        if run is not runs[-1] or resizes:
            centre = enclosing_centre(amplitudes[-1])
            radius = max(radius, float(np.abs(amplitudes[-1] - centre).max()))
    spread = min(radius, brightest)
    levels = spread * (spread + 2 * _MARGIN) + 3
    levels += thermal_levels(environment.noise.thermal_photons, 1e-6)
    return round_up(int(max(levels, 8 if spread else 1))), size**2


def _has_few_histories(excursion: Excursion, tolerance: float) -> bool:
    """Whether few enough sequences of spin jumps matter to give each its own state vectors."""
    groups = [group for s in excursion.core_storages for group in s.groups if group.qubits]
    mean = excursion.interaction_time * _flip_rate(excursion) * sum(g.qubits for g in groups)
    most, histories, jumps, chance = _HISTORIES * _steps_for_one(excursion), 1, 1, mean / 2
    while chance > tolerance and histories <= most:
        histories += 2**jumps * math.comb(jumps + len(groups) - 1, jumps)
        jumps, chance = jumps + 1, chance * mean / 2 / (jumps + 1)
    return histories <= most


def _steps_for_one(excursion: Excursion) -> float:
    """Estimates the factor by which a large state favours Kraus steps over Runge-Kutta steps."""
    return max(1, math.prod(storage.size for storage in excursion.core_storages) / 300)


def _rotates_coupled(excursion: Excursion) -> bool:
    return any(s.couples(r) and s.rotations[r] for s in excursion.segments for r in (0, 1))


@lru_cache(maxsize=256)
def split_levels(excursion: Excursion) -> int:
    """The Fock levels that the split-operator method needs, or 0 where it does not serve."""
    if excursion.mixing is None or not allows_few_jumps(excursion.equation):
        return 0
    timed = (stretch for stretch in stretches(excursion) if stretch.kind == "timed")
    if not all(RotationStep.qualifies(excursion, stretch) for stretch in timed):
        return 0
    levels = _levels_within(_at_rotations(excursion)[0])
    most = _MOST_LEVELS_COUPLED if _rotates_coupled(excursion) else _MOST_LEVELS
    return levels if levels <= most else 0


def _levels_within(radius: float) -> int:
    return round_up(int(radius * (radius + 2 * _MARGIN)) + 4)


def _at_rotations(excursion: Excursion) -> tuple[float, int]:
    """The branches' largest r.m.s. distance from the frame of a rotation, and after how many
    displacements the light detunes one by more than a radian."""
    radius, failures, legs = 0.0, set(), 0
    for run, amplitudes in zip(unmixed_runs(excursion.segments), excursion.amplitudes, strict=True):
        for segment, now in zip(run, amplitudes, strict=False):
            legs += bool(segment.displacement)
            if any(segment.rotations):
                photons = float(np.mean(np.abs(now if segment.duration else now - now.mean()) ** 2))
                radius = max(radius, math.sqrt(photons))
                if photons * _turn(excursion, segment) > 1:
                    failures.add(legs)
    return radius, len(failures)


def _kraus_steps(excursion: Excursion, populations: Real, tolerance: float) -> float:
    """Into how many parts the error of two jumps would cut a segment, on average."""
    rate, segments = excursion.equation.total_rate, excursion.segments
    norm = float(populations.sum()) + 1e-300
    runs = excursion.amplitudes
    amplitudes = np.concatenate([runs[0][:1], *(run[1:] for run in runs)])
    if np.abs(amplitudes[-1]).max() > _FARTHEST_END:
        return math.inf

    def variance(values: Complex | Real) -> Real:
        mean = values @ populations / norm
        return np.asarray(np.abs(values - mean[:, None]) ** 2 @ populations / norm)

    photons, warmth = np.abs(amplitudes) ** 2, 1 + 2 * excursion.environment.noise.thermal_photons
    rates = excursion.equation.mode_damping * (warmth * variance(amplitudes) + warmth**2 - 1)
    rates += rate(Form.MODE_DEPHASING) * (variance(photons) + warmth * photons @ populations / norm)
    qubits = sum(storage.qubits for storage in excursion.core_storages)
    rates += _flip_rate(excursion) * qubits / 2
    chances = np.maximum(rates[:-1], rates[1:]) * [segment.duration for segment in segments]
    timed = np.count_nonzero(chances) or 1
    # A rotation is of first order in one qubit's noise.
    rotating = [segment.duration for segment in segments if any(segment.rotations)]
    twice = (
        qubits
        * float(np.sum(np.square(rotating)))
        * (_flip_rate(excursion) + rate(Form.DEPHASING) / 2) ** 2
    )
    between = float(chances.sum()) * math.sqrt(0.3 * norm / timed / tolerance)
    return between + twice * norm / tolerance


def prefers_few_jumps(excursion: Excursion, populations: Real, tolerance: float) -> bool:
    """Whether the method of few jumps can play the excursion, and is likely to beat Runge-Kutta."""
    if not allows_few_jumps(excursion.equation) or (
        excursion.mixing and not split_levels(excursion)
    ):
        return False
    uncoupled = excursion.mixing and not _rotates_coupled(excursion)
    affordable = (_STEPS_IF_UNCOUPLED if uncoupled else _STEPS) * _steps_for_one(excursion)
    if _kraus_steps(excursion, populations, tolerance) > affordable:
        return False
    return bool(excursion.mixing) or _has_few_histories(excursion, tolerance)


def _entries_an_element(excursion: Excursion, storages: Storages) -> int:
    """How many elements feed each one, summed over the sandwiches of a timed rotation.

    A term is taken at five angles if it is quadratic in the spins, and otherwise at three. It
    links an element to three on either side, and a jump to three values each of j, m and m'.
    """
    entries, timed = 0, [s for s in excursion.segments if s.duration and excursion.mixing]
    for register, storage in enumerate(storages):
        if any(segment.rotations[register] for segment in timed):
            for group, term in product(storage.groups, excursion.equation.terms):
                if term.spins and (term.is_jump or term.spins.over != "each"):
                    entries += 5 * (6 + min(27, (group.qubits + 1) ** 2)) * bool(group.qubits)
                elif term.spins:
                    entries += 3 * 6 * bool(group.qubits)
    return entries


def memory(excursion: Excursion, operators: int) -> float:
    """The bytes that the kernel is expected to need."""
    storages = excursion.only_involved(excursion.storages_after)
    elements = math.prod(storage.size for storage in storages)
    matrices = elements * ((operators + 1) // 2)
    branches = math.prod(len(storage.m) for storage in storages)
    at_nodes = _MATRICES_A_BRANCH * branches
    if split_levels(excursion):
        radius, failures = _at_rotations(excursion)
        # Each flip that fails leaves a leg without its echo, and the mode walks at random.
        levels = _levels_within(radius + _STRIDE * math.sqrt(failures)) + _LEVELS_FOR_JUMPS
        return 16.0 * (_KRAUS_COPIES * matrices + at_nodes) * levels**2
    levels = levels_and_photons(excursion)[0] + _LEVELS_FOR_JUMPS * _rotates_coupled(excursion)
    few_jumps = 16.0 * at_nodes * levels**2 * (excursion.mixing is None)
    laying_out = _BYTES_AN_ENTRY * elements * _entries_an_element(excursion, storages)
    return max(working_bytes(matrices, branches, levels) + laying_out, few_jumps)
