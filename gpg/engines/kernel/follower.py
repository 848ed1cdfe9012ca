"""The Runge-Kutta integrator as a `Follower`."""

import math
from copy import copy
from functools import cache
from typing import Self

import numpy as np

from gpg.arrays import Complex
from gpg.engines.excursion import Action, Excursion
from gpg.engines.follower import fock_levels, weighted_blocks
from gpg.engines.kernel.engine import traced
from gpg.engines.kernel.fock import COEFFICIENTS, Operators, operator_matrices
from gpg.engines.kernel.frames import into_one_frame
from gpg.engines.kernel.player import Player, claims
from gpg.engines.kernel.space import register_space, unpack
from gpg.engines.kernel.state import ROUNDING, JointState
from gpg.engines.linear_maps import on_each_register
from gpg.engines.spin_maps import qubit_jumps
from gpg.model.device import Offsets
from gpg.model.pulses import Reset
from gpg.runtime.jit import interruptible

# The places of a and a†a among the coefficients of `Operators`.
_LOWERING, _NUMBER = 1, 3


class KernelFollower:
    def __init__(self, spins: Complex, excursion: Excursion, tolerance: float) -> None:
        noise, storages = excursion.environment.noise, excursion.core_storages
        space = register_space(storages, qubit_jumps(noise, Offsets(), True)[1])
        # Averaging over permutations sums the errors of the branches that have one weight.
        self._gain = math.prod(len(own.m) / (own.qubits + 1) for own in storages) ** 0.5
        # Half of the tolerance is left for a fork.
        self._tolerance = tolerance / self._gain / 2
        allowance = self._tolerance / (1 + claims(excursion)) / 4
        state = JointState(space, spins.reshape(1, -1), noise.thermal_photons, allowance)
        self._player = Player(excursion, state, self._tolerance)

    @property
    def error(self) -> float:
        state = self._player.state
        rounding = ROUNDING * state.norm * (2 + float(np.abs(state.frames).max()))
        return float(self._gain * (state.error + rounding))

    @interruptible()
    def act(self, action: Action, with_spins: bool) -> None:
        self._player.act(action, with_spins)
        self._player.state.tape.clear()

    def fork(self, segments: int) -> Self:
        other = copy(self)
        other._player = self._player.fork(segments, self._tolerance)
        return other

    def spins(self) -> Complex:
        state = self._player.state
        spins = traced(state, Reset(), 1.0).reshape(state.space.shape)
        return on_each_register(self._player.deferred_maps(), spins)

    def moments(self) -> tuple[complex, float]:
        state, space = self._player.state, self._player.state.space
        own, count = np.flatnonzero(space.diagonal), len(state.frames)
        polynomials = np.zeros((1, 2, count, COEFFICIENTS), dtype=complex)
        polynomials[0, 0, :, _LOWERING] = polynomials[0, 1, :, _NUMBER] = 1
        table = np.array([(kind, branch, branch) for kind in (0, 1) for branch in range(count)])
        operators = Operators(state.frames[None].copy(), polynomials, table)
        matrices = operator_matrices(operators, 0, state.levels).reshape(2, count, -1, state.levels)
        by_block = matrices[:, space.ket[space.kept[own]]]
        amplitude, photons = np.einsum("kqmn,qnm->k", by_block, unpack(state.blocks[own, 0]))
        return amplitude, photons.real

    def mode(self, weights: Complex) -> Complex:
        state, space = self._player.state, self._player.state.space
        weights = on_each_register(self._player.deferred_maps(), weights.conj(), True).conj()
        levels = fock_levels(state.frames[:, 0], state.levels)

        @cache
        def basis(branch: int) -> Complex:
            return np.asarray(into_one_frame(state.frames[[branch]], 0j, levels, state.levels)[0])

        def block(element: int) -> Complex:
            slot = space.slot[element]
            own = unpack(state.blocks[max(slot, ~slot), 0])
            own = own if slot >= 0 else own.conj().T
            return basis(space.ket[element]) @ own @ basis(space.bra[element]).conj().T

        return weighted_blocks(weights, levels, block)
