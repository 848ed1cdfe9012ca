"""The kernel behind the engines' interface."""

import math

import numpy as np
from scipy.special import bdtrc

from gpg.arrays import Complex
from gpg.engines.excursion import Closing, CountPhotons, Drift, Excursion
from gpg.engines.interface import Evolution, Influence, after_each_closing, on_each_register
from gpg.engines.kernel.forecast import forecast
from gpg.engines.kernel.jit import interruptible
from gpg.engines.kernel.player import Player
from gpg.engines.kernel.readout import closing_matrices
from gpg.engines.kernel.space import ladder_space, occupied, pack, register_space, unpack
from gpg.engines.kernel.state import ROUNDING, JointState, thermal_levels, working_bytes
from gpg.engines.spin_maps import dephasing_maps
from gpg.model.pulses import Displace
from gpg.spin.sectors import element_count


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
    phases = float(np.abs(state.frames).max()) + len(excursion.pulses)
    return state.error + ROUNDING * state.norm * (1 + phases)


class Kernel:
    name = "kernel"

    def objection(self, excursion: Excursion) -> str | None:
        return None

    def memory(self, excursion: Excursion, operators: int) -> float:
        sizes = [excursion.qubits_after[register] for register in excursion.involved]
        blocks = math.prod(map(element_count, sizes)) // 2
        branches = math.prod(size + 1 for size in sizes)
        return working_bytes(blocks, operators, branches, forecast(excursion)[0])

    @interruptible()
    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
        before = [excursion.maps(r, 0, excursion.start) for r in excursion.involved]
        states = on_each_register(before, states)
        space = register_space(excursion.core_qubits)
        if CountPhotons() in excursion.closings:
            # The photon number magnifies an error by the level at which it lies.
            thermal_photons = excursion.environment.noise.thermal_photons
            tolerance /= forecast(excursion)[1] + thermal_levels(thermal_photons, tolerance)
        player = Player(excursion, space, states.reshape(len(states), -1), tolerance)
        state = player.state
        after = [
            owed + excursion.maps(register, excursion.stop)
            for owed, register in zip(player.owed_maps(), excursion.involved, strict=True)
        ]
        efficiency = excursion.environment.noise.homodyne_efficiency
        outputs = [
            _traced(state, closing, efficiency).reshape(-1, *state.space.shape)
            for closing in excursion.closings
        ]
        error = _error(state, excursion)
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

        return Evolution(after_each_closing(after, np.array(outputs)), error, pull_back)

    def factorises(self, excursion: Excursion) -> bool:
        """With both registers coupled alike and never turned, the mode sees their total weight."""
        return all(
            isinstance(operation, Displace)
            or (
                isinstance(operation, Drift)
                and operation.rotation is None
                and len(set(operation.couplings)) == 1
            )
            for operation in excursion.core
        )

    @interruptible()
    def influence(self, excursion: Excursion, tolerance: float) -> Influence:
        environment = excursion.environment
        qubits = sum(excursion.core_qubits)
        size = qubits + 1
        time = sum(pulse.duration for pulse in excursion.pulses[excursion.start : excursion.stop])
        # An even superposition is played. Any other state's error is at most `size` times its.
        tolerance /= size
        more_jumps = bdtrc(
            np.arange(size), qubits, -math.expm1(-environment.noise.relaxation * time)
        )
        most_jumps = int(np.argmax(more_jumps <= 1e-3 * tolerance))
        even = np.zeros((most_jumps + 1, size, size), dtype=complex)
        even[0] = 1 / size
        space = ladder_space(qubits, most_jumps)
        state = Player(excursion, space, even.reshape(1, -1), tolerance).state
        factors = size * _traced(
            state, excursion.closings[0], environment.noise.homodyne_efficiency
        ).reshape(even.shape)
        for jumps in range(1, len(factors)):
            rates = np.sqrt(np.arange(size) + jumps)
            factors[jumps:] /= np.outer(rates, rates)
        total = np.add.outer(*(np.arange(count + 1) for count in excursion.core_qubits))
        afterwards = [
            dephasing_maps(count, environment, time) + excursion.maps(register, excursion.stop)
            for register, count in enumerate(excursion.core_qubits)
        ]
        error = size * (_error(state, excursion) + float(more_jumps[most_jumps]))
        return Influence(
            factors[:, total[:, None, :, None], total[None, :, None, :]], error, afterwards
        )
