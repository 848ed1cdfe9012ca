"""The kernel behind the engines' interface."""

import math
from collections.abc import Collection
from functools import lru_cache

import numpy as np
from scipy.special import bdtrc

from gpg.arrays import Complex
from gpg.engines.excursion import Closing, CountPhotons, Excursion
from gpg.engines.interface import Evolution, Influence, InfluenceTerm
from gpg.engines.kernel.jit import interruptible
from gpg.engines.kernel.player import Player, claims
from gpg.engines.kernel.readout import closing_matrices
from gpg.engines.kernel.space import Space, ladder_space, occupied, pack, register_space, unpack
from gpg.engines.kernel.state import (
    ROUNDING,
    JointState,
    thermal_levels,
    whole_tiles,
    working_bytes,
)
from gpg.engines.linear_maps import Matrix, SpinMap, on_each_register
from gpg.engines.spin_maps import SPIN_JUMPS, dephasing_maps, qubit_jumps
from gpg.model.branches import propagate
from gpg.model.brightness import enclosing_centre, unmixed_runs
from gpg.model.device import Offsets
from gpg.model.segments import Segment
from gpg.model.terms import jump_rate
from gpg.spin.channels import LOWERING, local_sandwich

_TERMS = SPIN_JUMPS | {"loss", "heating", "thermal_state", "mode_dephasing"}
_TERMS |= {"chi", "residual_chi", "chi_prime", "kerr", "detuning", "qubit_detuning"}
# The distance in phase space at which a coherent state has fallen to about 1e-6.
_MARGIN = 3.0


@lru_cache(maxsize=1)
def _forecast(excursion: Excursion) -> tuple[int, float]:
    """The Fock levels needed, and the photons left in the brightest branch at the end.

    It goes by the classical paths, so that hopeless work is refused at once.
    """
    environment, noise = excursion.environment, excursion.environment.noise
    resizes = len(excursion.segments) < len(excursion.core)
    centre, radius, brightest, shear, size = 0j, 0.0, 0.0, 0.0, 0.0
    runs = list(unmixed_runs(excursion.segments))
    for run in runs:
        amplitudes = propagate(run, excursion.branches(), environment, centre).amplitudes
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


def _played(excursion: Excursion, space: Space, spins: Complex, tolerance: float) -> Player:
    allowance = tolerance / (1 + claims(excursion)) / 4
    state = JointState(space, spins, excursion.environment.noise.thermal_photons, allowance)
    player = Player(excursion, state, tolerance)
    player.play()
    return player


def _traced(state: JointState, closing: Closing, efficiency: float) -> Complex:
    """The spins with the mode traced out. Axes: operator, element."""
    wanted = occupied(state.blocks)
    if isinstance(closing, CountPhotons):
        wanted = wanted[state.space.diagonal[wanted] > 0]
    matrices = closing_matrices(
        closing, efficiency, state.space, state.frames, state.levels, wanted
    )
    half = np.zeros(state.blocks.shape[:2], dtype=complex)
    half[wanted] = np.einsum("qmn,qbnm->qb", matrices, unpack(state.blocks[wanted]))
    return state.space.unfold(half).T


def _error(state: JointState, excursion: Excursion) -> float:
    phases = float(np.abs(state.frames).max()) + len(excursion.actions)
    return state.error + ROUNDING * state.norm * (1 + phases)


@lru_cache(maxsize=16)
def _decay(qubits: int) -> SpinMap:
    """ρ -> Σ σ-_i ρ σ+_i."""
    return Matrix(local_sandwich(qubits, LOWERING))


class Kernel:
    name, symmetric = "kernel", True

    def terms(self, excursion: Excursion) -> Collection[str]:
        return _TERMS

    def objection(self, excursion: Excursion) -> str | None:
        return None

    def memory(self, excursion: Excursion, operators: int) -> float:
        storages = excursion.only_involved(excursion.storages_after)
        blocks = math.prod(storage.size for storage in storages) // 2
        branches = math.prod(len(storage.m) for storage in storages)
        return working_bytes(blocks, operators, branches, _forecast(excursion)[0])

    @interruptible()
    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
        noise = excursion.environment.noise
        before = excursion.involved_maps(0, excursion.start)
        states = on_each_register(before, states)
        space = register_space(excursion.core_storages, qubit_jumps(noise, Offsets(), True)[1])
        if CountPhotons() in excursion.closings:
            # The photon number magnifies an error by the level at which it lies.
            tolerance /= _forecast(excursion)[1] + thermal_levels(noise.thermal_photons, tolerance)
        # Averaging over permutations sums the errors of the branches that have one weight.
        gain = math.prod(len(own.m) / (own.qubits + 1) for own in space.storages) ** 0.5
        player = _played(excursion, space, states.reshape(len(states), -1), tolerance / gain)
        state, efficiency = player.state, noise.homodyne_efficiency
        pairs = zip(player.deferred_maps(), excursion.involved_maps(excursion.stop), strict=True)
        after = [deferred + later for deferred, later in pairs]
        outputs = [_traced(state, closing, efficiency) for closing in excursion.closings]
        error = gain * _error(state, excursion)
        # The way back needs the tape alone, and may be held for long.
        state.blocks = state.blocks[:0].copy()

        @interruptible()
        def pull_back(observables: Complex, closing: int) -> Complex:
            seen = on_each_register(after, observables, adjoint=True).reshape(len(observables), -1)
            seen, where = seen.T[state.space.kept], (state.space, state.frames, state.levels)
            wanted = occupied(seen)
            mode = np.zeros((len(seen), state.levels, state.levels), dtype=complex)
            mode[wanted] = closing_matrices(excursion.closings[closing], efficiency, *where, wanted)
            mode = mode.conj().swapaxes(1, 2)[:, None]
            half = state.pull_back(pack(seen[..., None, None] * mode))
            inner = space.unfold(half).T.reshape(-1, *space.shape)
            return on_each_register(before, inner, adjoint=True)

        closed = np.reshape(outputs, (len(outputs), -1, *state.space.shape))
        return Evolution(list(on_each_register(after, closed)), error, pull_back)

    def factorises(self, excursion: Excursion) -> bool:
        """The mode sees only the total weight of equal qubits that are coupled alike.

        They must never be rotated, and only jump downwards.
        """
        return (
            not jump_rate(excursion.environment.noise, "qubit", "raising")
            and all(own.groups == ((own.qubits, Offsets()),) for own in excursion.core_storages)
            and len(excursion.segments) == len(excursion.core)
            and all(
                not any(segment.rotations) and (not segment.duration or len(set(segment.chi)) == 1)
                for segment in excursion.segments
            )
        )

    @interruptible()
    def influence(self, excursion: Excursion, tolerance: float) -> Influence:
        """ρ becomes Σ_r factor_r ∘ J^r(ρ), where J(ρ) = Σ σ-_i ρ σ+_i over both registers."""
        noise, time = excursion.environment.noise, excursion.interaction_time
        data, ancilla = (storage.qubits for storage in excursion.core_storages)
        size = data + ancilla + 1
        # An even superposition is played. Any other state's error is at most `size` times its.
        tolerance /= size
        chance = -math.expm1(-jump_rate(noise, "qubit", "lowering") * time)
        more_jumps = bdtrc(np.arange(size), size - 1, chance)
        most_jumps = int(np.argmax(more_jumps <= 1e-3 * tolerance))
        even = np.zeros((most_jumps + 1, size, size), dtype=complex)
        even[0] = 1 / size
        space = ladder_space(size - 1, most_jumps)
        segments = tuple(action for action in excursion.actions if isinstance(action, Segment))
        as_one = Excursion(
            tuple(segment._replace(rotations=(None, None)) for segment in segments),
            excursion.closings,
            space.storages,
            excursion.environment,
            True,
        )
        state = _played(as_one, space, even.reshape(1, -1), tolerance).state
        traced = _traced(state, excursion.closings[0], noise.homodyne_efficiency)
        factors = size * traced.reshape(even.shape)
        total, terms = np.add.outer(np.arange(data + 1), np.arange(ancilla + 1)), []
        for jumps, factor in enumerate(factors):
            factor = factor[total[:, None, :, None], total[None, :, None, :]]
            for own in range(jumps + 1):
                maps = [_decay(data)] * own, [_decay(ancilla)] * (jumps - own)
                terms.append(InfluenceTerm(maps, math.comb(jumps, own) * factor))
            rates = np.sqrt(np.arange(size) + jumps + 1)
            factors[jumps + 1 :] /= np.outer(rates, rates)
        afterwards = [
            dephasing_maps(storage, noise, time) + excursion.maps(register, excursion.stop)
            for register, storage in enumerate(excursion.core_storages)
        ]
        error = size * (_error(state, excursion) + float(more_jumps[most_jumps]))
        return Influence(terms, error, afterwards)
