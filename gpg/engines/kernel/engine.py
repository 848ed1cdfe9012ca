"""The kernel behind the engines' interface."""

import math
from collections.abc import Callable, Collection
from functools import lru_cache

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.closed_form import by_element, by_register
from gpg.engines.excursion import Closing, CountPhotons, Excursion
from gpg.engines.interface import Evolution, Influence, InfluenceTerm
from gpg.engines.kernel.player import Player, claims
from gpg.engines.kernel.pure_states import PureStates
from gpg.engines.kernel.readout import closing_matrices
from gpg.engines.kernel.space import occupied, pack, register_space, unpack
from gpg.engines.kernel.split_operator import COPIES, SplitOperator
from gpg.engines.kernel.state import (
    ROUNDING,
    JointState,
    thermal_levels,
    whole_tiles,
    working_bytes,
)
from gpg.engines.linear_maps import on_each_register
from gpg.engines.spin_maps import SPIN_JUMPS, qubit_jumps
from gpg.model.branches import propagate
from gpg.model.brightness import enclosing_centre, unmixed_runs
from gpg.model.device import Offsets
from gpg.model.terms import jump_rate
from gpg.runtime.jit import interruptible

_TERMS = SPIN_JUMPS | {"loss", "heating", "thermal_state", "mode_dephasing"}
_TERMS |= {"chi", "residual_chi", "chi_prime", "kerr", "detuning", "qubit_detuning"}
# The distance in phase space at which a coherent state has fallen to about 1e-6.
_MARGIN = 3.0
# Past these, the displaced frames are faster than one frame for all the branches.
_MOST_LEVELS, _MOST_LEVELS_COUPLED = 48, 160
# So many parts of a segment, or sequences of spin jumps, still beat Runge-Kutta on a small state.
# It is quicker where the rotations are uncoupled.
_STEPS, _STEPS_IF_UNCOUPLED, _HISTORIES = 20, 1.5, 100
# An excursion's share of the default tolerance.
_USUAL_SHARE = 1e-8
# One basis of the mode spans all the branches at the end.
_FARTHEST_END = 100
# The matrices from which Kraus operators are built, and the levels that rare events add.
_SAMPLES_A_BRANCH, _LEVELS_FOR_JUMPS = 600, 8
# How far a flip that fails throws the mode in phase space, with the tail that the cutoff keeps.
_STRIDE = 2.2
# An insertion or a deletion is built as a dense matrix.
_MOST_ELEMENTS_TO_RESIZE = 1400


@lru_cache(maxsize=256)
def _forecast(excursion: Excursion) -> tuple[int, float]:
    """The Fock levels needed, and the photons left in the brightest branch at the end.

    It goes by the classical paths, so that hopeless work is refused at once.
    """
    environment, noise = excursion.environment, excursion.environment.noise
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
                shear += abs(environment.device.kerr) * size**2 * time
                diffusion = _MARGIN * size * math.sqrt(2 * noise.mode_dephasing * time)
                radius = max(radius, diffusion, shear)
                if noise.relaxation * time > 1e-6:
                    radius = max(radius, size * max(map(abs, segment.chi)) * time)
        if run is not runs[-1] or resizes:
            centre = enclosing_centre(amplitudes[-1])
            radius = max(radius, float(np.abs(amplitudes[-1] - centre).max()))
    spread = min(radius, brightest)
    levels = spread * (spread + 2 * _MARGIN) + thermal_levels(noise.thermal_photons, 1e-6) + 3
    return whole_tiles(int(max(levels, 8 if spread else 1))), size**2


def _mode_observables(
    state: JointState, closing: Closing, efficiency: float, wanted: Index
) -> Complex:
    elements = state.space.kept[wanted]
    branches = state.space.ket[elements], state.space.bra[elements]
    levels = np.full(len(state.frames), state.levels)
    matrices, which = closing_matrices(closing, efficiency, branches, state.frames, levels)
    return matrices[which]


def traced(state: JointState, closing: Closing, efficiency: float) -> Complex:
    """The spins with the mode traced out. Axes: operator, element."""
    wanted = occupied(state.blocks)
    if isinstance(closing, CountPhotons):
        wanted = wanted[state.space.diagonal[wanted] > 0]
    matrices = _mode_observables(state, closing, efficiency, wanted)
    half = np.zeros(state.blocks.shape[:2], dtype=complex)
    half[wanted] = np.einsum("qmn,qbnm->qb", matrices, unpack(state.blocks[wanted]))
    return state.space.unfold(half).T


class Kernel:
    name, symmetric = "kernel", True

    def terms(self, excursion: Excursion) -> Collection[str]:
        return _TERMS

    def objection(self, excursion: Excursion) -> str | None:
        return None

    def memory(self, excursion: Excursion, operators: int) -> float:
        storages = excursion.only_involved(excursion.storages_after)
        elements = math.prod(storage.size for storage in storages)
        branches = math.prod(len(storage.m) for storage in storages)
        samples = _SAMPLES_A_BRANCH * branches
        if _split_levels(excursion):
            radius, failures = _at_rotations(excursion)
            # Each flip that fails leaves a leg without its echo, and the mode walks at random.
            levels = _levels_within(radius + _STRIDE * math.sqrt(failures)) + _LEVELS_FOR_JUMPS
            return 16.0 * (COPIES * elements * ((operators + 1) // 2) + samples) * levels**2
        levels = _forecast(excursion)[0] + _LEVELS_FOR_JUMPS * _rotates_coupled(excursion)
        stepped = working_bytes(elements // 2, operators, branches, levels)
        return max(stepped, 16.0 * samples * levels**2 * (excursion.mixing is None))

    @interruptible()
    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
        noise = excursion.environment.noise
        before = excursion.involved_maps(0, excursion.start)
        states = on_each_register(before, states)
        if CountPhotons() in excursion.closings:
            # The photon number magnifies an error by the level at which it lies.
            tolerance /= _forecast(excursion)[1] + thermal_levels(noise.thermal_photons, tolerance)
        inner = integrator_for(excursion, states, tolerance)(states, excursion, tolerance)

        @interruptible()
        def pull_back(observables: Complex, closing: int) -> Complex:
            assert inner.pull_back is not None
            return on_each_register(before, inner.pull_back(observables, closing), adjoint=True)

        return Evolution(inner.states, inner.error, pull_back)

    def factorises(self, excursion: Excursion) -> bool:
        if excursion.mixing is not None or not excursion.only_resets:
            return False
        count = excursion.branches().m.shape[1]
        steps = _kraus_steps(excursion, np.full(count, 1 / count), _USUAL_SHARE)
        affordable = steps <= _STEPS * _steps_for_one(excursion)
        return affordable and _has_few_histories(excursion, _USUAL_SHARE)

    @interruptible()
    def influence(self, excursion: Excursion, populations: Real, tolerance: float) -> Influence:
        played = PureStates(excursion, populations, tolerance)
        played.play()
        factors = by_register(played.factors()[0], excursion)
        terms = [InfluenceTerm(*own) for own in zip(played.spin_jumps(), factors, strict=True)]
        return Influence(terms, played.error, played.afterwards())


def integrator_for(
    excursion: Excursion, states: Complex, tolerance: float
) -> Callable[[Complex, Excursion, float], Evolution]:
    """Each takes the states from where the interaction begins."""
    if excursion.mixing is not None and not _split_levels(excursion):
        return by_runge_kutta
    uncoupled = excursion.mixing and not _rotates_coupled(excursion)
    affordable = _STEPS_IF_UNCOUPLED if uncoupled else _STEPS
    steps = _kraus_steps(excursion, _populations(states, excursion), tolerance)
    if steps > affordable * _steps_for_one(excursion):
        return by_runge_kutta
    if excursion.mixing:
        return by_split_operator
    return by_pure_states if _has_few_histories(excursion, tolerance) else by_runge_kutta


def _has_few_histories(excursion: Excursion, tolerance: float) -> bool:
    """Each sequence of spin jumps that matters has its own state vectors."""
    groups = [group for own in excursion.core_storages for group in own.groups if group.qubits]
    noise, time = excursion.environment.noise, excursion.interaction_time
    mean = time * sum(qubits * qubit_jumps(noise, offsets, True)[0] for qubits, offsets in groups)
    most, histories, jumps, chance = _HISTORIES * _steps_for_one(excursion), 1, 1, mean / 2
    while chance > tolerance and histories <= most:
        histories += 2**jumps * math.comb(jumps + len(groups) - 1, jumps)
        jumps, chance = jumps + 1, chance * mean / 2 / (jumps + 1)
    return histories <= most


def _steps_for_one(excursion: Excursion) -> float:
    """Kraus operators are of second order in the noise, but cost less than a Runge-Kutta step."""
    return max(1, math.prod(storage.size for storage in excursion.core_storages) / 300)


def _rotates_coupled(excursion: Excursion) -> bool:
    return any(own.couples(r) and own.rotations[r] for own in excursion.segments for r in (0, 1))


@lru_cache(maxsize=256)
def _split_levels(excursion: Excursion) -> int:
    """The Fock levels that the split-operator method needs, or 0 where it does not serve."""
    environment = excursion.environment
    resizes = len(excursion.segments) < len(excursion.core)
    rotations = [segment for segment in excursion.segments if any(segment.rotations)]
    timed = [segment for segment in rotations if segment.duration]
    if (
        excursion.mixing is None
        or any(segment.displacement for segment in rotations)
        or (resizes and excursion.core_storages[0].size > _MOST_ELEMENTS_TO_RESIZE)
        or (timed and jump_rate(environment.noise, "register", "number"))
    ):
        return 0
    levels = _levels_within(_at_rotations(excursion)[0])
    most = _MOST_LEVELS_COUPLED if _rotates_coupled(excursion) else _MOST_LEVELS
    return levels if levels <= most else 0


def _levels_within(radius: float) -> int:
    return whole_tiles(int(radius * (radius + 2 * _MARGIN)) + 4)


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
                if photons * max(map(abs, segment.chi)) * segment.duration > 1:
                    failures.add(legs)
    return radius, len(failures)


def _kraus_steps(excursion: Excursion, populations: Real, tolerance: float) -> float:
    """Into how many parts the error of two jumps would cut a segment, on average."""
    noise, segments = excursion.environment.noise, excursion.segments
    norm = float(populations.sum()) + 1e-300
    runs = excursion.amplitudes
    amplitudes = np.concatenate([runs[0][:1], *(run[1:] for run in runs)])
    if np.abs(amplitudes[-1]).max() > _FARTHEST_END:
        return math.inf

    def variance(values: Complex | Real) -> Real:
        mean = values @ populations / norm
        return np.asarray(np.abs(values - mean[:, None]) ** 2 @ populations / norm)

    photons, warmth = np.abs(amplitudes) ** 2, 1 + 2 * noise.thermal_photons
    rates = noise.loss * (warmth * variance(amplitudes) + warmth**2 - 1)
    rates += 2 * noise.mode_dephasing * (variance(photons) + warmth * photons @ populations / norm)
    qubits = sum(storage.qubits for storage in excursion.core_storages)
    rates += noise.relaxation * qubits / 2
    chances = np.maximum(rates[:-1], rates[1:]) * [segment.duration for segment in segments]
    timed = np.count_nonzero(chances) or 1
    # A rotation is of first order in one qubit's noise.
    rotating = [own.duration for own in segments if any(own.rotations)]
    twice = qubits * float(np.sum(np.square(rotating))) * (noise.relaxation + noise.dephasing) ** 2
    between = float(chances.sum()) * math.sqrt(0.3 * norm / timed / tolerance)
    return between + twice * norm / tolerance


def _populations(states: Complex, excursion: Excursion) -> Real:
    data, ancilla = (own.populations for own in excursion.core_storages)
    return np.asarray(np.abs(data @ states @ ancilla.T).max(axis=0).ravel())


def by_pure_states(states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
    played = PureStates(excursion, _populations(states, excursion), tolerance)
    played.play()
    after, histories = played.afterwards(), played.spin_jumps()
    factors = by_element(played.factors(), excursion)
    closed = sum(
        on_each_register(maps, states) * factors[:, index, None]
        for index, maps in enumerate(histories)
    )

    def pull_back(observables: Complex, closing: int) -> Complex:
        seen = on_each_register(after, observables, adjoint=True)
        pairs = zip(histories, factors[closing].conj(), strict=True)
        return np.asarray(sum(on_each_register(maps, seen * own, True) for maps, own in pairs))

    return Evolution(list(on_each_register(after, np.asarray(closed))), played.error, pull_back)


def by_split_operator(states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
    for cautious, share in ((False, 1.0 if excursion.reads_out else 0.75), (True, 1.0)):
        played = SplitOperator(excursion, states, share * tolerance, cautious)
        played.play()
        closed, pull_back = played.finish()
        if played.error <= tolerance or excursion.reads_out:
            break
    return Evolution(closed, played.error, pull_back)


def by_runge_kutta(states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
    noise = excursion.environment.noise
    space = register_space(excursion.core_storages, qubit_jumps(noise, Offsets(), True)[1])
    # Averaging over permutations sums the errors of the branches that have one weight.
    gain = math.prod(len(own.m) / (own.qubits + 1) for own in space.storages) ** 0.5
    allowance = tolerance / gain / (1 + claims(excursion)) / 4
    state = JointState(space, states.reshape(len(states), -1), noise.thermal_photons, allowance)
    player, efficiency = Player(excursion, state, tolerance / gain), noise.homodyne_efficiency
    player.play()
    pairs = zip(player.deferred_maps(), excursion.involved_maps(excursion.stop), strict=True)
    after = [deferred + later for deferred, later in pairs]
    outputs = [traced(state, closing, efficiency) for closing in excursion.closings]
    phases = float(np.abs(state.frames).max()) + len(excursion.actions)
    error = gain * (state.error + ROUNDING * state.norm * (1 + phases))
    # The way back needs the tape alone, and may be held for long.
    state.blocks = state.blocks[:0].copy()

    def pull_back(observables: Complex, closing: int) -> Complex:
        seen = on_each_register(after, observables, adjoint=True).reshape(len(observables), -1)
        seen = seen.T[state.space.kept]
        wanted = occupied(seen)
        mode = np.zeros((len(seen), state.levels, state.levels), dtype=complex)
        mode[wanted] = _mode_observables(state, excursion.closings[closing], efficiency, wanted)
        half = state.pull_back(pack(seen[..., None, None] * mode.conj().swapaxes(1, 2)[:, None]))
        return space.unfold(half).T.reshape(-1, *space.shape)

    closed = np.reshape(outputs, (len(outputs), -1, *state.space.shape))
    return Evolution(list(on_each_register(after, closed)), error, pull_back)
