"""Takes spins and mode through the operations of one excursion."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from gpg.arrays import Complex
from gpg.engines.excursion import REGISTERS, Drift, Excursion
from gpg.engines.kernel import mixing
from gpg.engines.kernel.fock import coherent_reach
from gpg.engines.kernel.frames import displaced, frames_at
from gpg.engines.kernel.loops import measure
from gpg.engines.kernel.motion import Motion
from gpg.engines.kernel.space import Space, register_space
from gpg.engines.kernel.state import ROUNDING, JointState
from gpg.engines.kernel.stepper import integrate
from gpg.engines.spin_maps import SpinMap, dephasing_maps, disturbs_rotations, spin_maps
from gpg.model.photons import nearly_half_turns
from gpg.model.pulses import Displace, Insert, Rotate, half_turns

_RADIANS_IN_A_FRAME = 1.0


class Player:
    """Dephasing commutes with all but the mixing of weights, so it is owed until then.

    `owed` has the time for which it is owed on each register.
    """

    def __init__(
        self, excursion: Excursion, space: Space, spins: Complex, tolerance: float
    ) -> None:
        self._excursion, self._environment = excursion, excursion.environment
        self._tolerance, self._stride = tolerance, math.inf
        thermal_photons = self._environment.noise.thermal_photons
        self._claims = 1 + sum(map(self._claim, excursion.core))
        self.state = JointState(space, spins, thermal_photons, tolerance / self._claims / 4)
        self._claims -= 1
        self.owed = [0.0] * len(space.qubits)
        for operation in excursion.core:
            if isinstance(operation, Displace):
                self.state.frames = displaced(self.state.frames, operation.amplitude)
            elif isinstance(operation, Drift):
                self._drift(operation)
            elif isinstance(operation, Rotate):
                self._rotate(operation)
            else:
                self._insert(operation)

    @staticmethod
    def _claim(operation: object) -> int:
        """How many times an operation draws on the tolerance."""
        if isinstance(operation, Drift):
            return 1 + (operation.rotation is not None)
        if isinstance(operation, Rotate):
            return int(half_turns(operation.angle) is None)
        return int(isinstance(operation, Insert))

    def _allowance(self) -> float:
        """An even share of what is left, so that what one operation saves, the next may use."""
        share = (self._tolerance - self.state.error) / max(1, self._claims)
        self._claims -= 1
        return max(share, ROUNDING * self.state.norm, 1e-200)

    def _drift(self, drift: Drift) -> None:
        rotated = self._excursion.rotated(drift.rotation) if drift.rotation else []
        registers = range(len(self.owed)) if drift.with_spins else ()
        idle = tuple(register for register in registers if register not in rotated)
        turning = tuple(register for register in rotated if drift.couplings[register])
        if turning:
            self._pay_dephasing()
        motion = Motion(self.state.space, self._environment, drift, idle, turning)
        allowance, noise = self._allowance(), self._environment.noise
        if not drift.drive and self._origin_is_nearer(motion, allowance):
            mixing.share_frame(self.state, 0, allowance / 4)
            allowance *= 0.75
        if noise.mode_dephasing and not drift.drive and not self.state.frames[:, 0].any():
            # About the origin it commutes with all else, and would only make the steps short.
            self.state.dephase_mode(noise.mode_dephasing * drift.duration)
            others = replace(self._environment, noise=replace(noise, mode_dephasing=0))
            motion = Motion(self.state.space, others, drift, idle, turning)
        self._stride = integrate(self.state, motion, allowance, self._stride)
        for register in idle:
            self.owed[register] += drift.duration
        if drift.rotation is not None:
            # Uncoupled, the mode and the turning spins commute. Coupled, only the turn is left.
            pulse = drift.rotation
            self._rotate(
                Rotate(pulse.angle, pulse.phase, register=pulse.register) if turning else pulse
            )

    def _origin_is_nearer(self, motion: Motion, allowance: float) -> bool:
        """Whether the state spreads so far around the origin that a frame there serves better."""
        state, time = self.state, motion.drift.duration
        photon_range = 5 * float(np.abs(state.frames[:, 0]).max()) + 10 + state.levels
        smear = abs(self._environment.device.kerr) * time * photon_range
        smear += 5 * math.sqrt(2 * self._environment.noise.mode_dephasing * time)
        if smear > _RADIANS_IN_A_FRAME:
            return bool(state.frames[:, 0].any())
        if not motion.relaxing or max(map(abs, motion.drift.couplings)) * time < 1:
            return False
        norms = state.space.branch_norms(measure(state.blocks)[0]) + 1e-300
        at_origin = coherent_reach(np.abs(state.frames[:, 0]) ** 2, norms, allowance / 4)
        return at_origin + state.levels < motion.expected_levels(state.frames, norms, allowance)

    def _rotate(self, pulse: Rotate) -> None:
        state, rotated = self.state, self._excursion.rotated(pulse)
        turns = half_turns(pulse.angle)
        if turns is not None and not (pulse.duration and disturbs_rotations(self._environment)):
            for register in rotated if turns % 2 else ():
                mixing.flip(state, register, pulse.phase)
            return
        allowance = self._allowance()
        if nearly_half_turns(pulse.angle):
            self._pay_dephasing()
            allowance /= len(rotated)
            rotated = [
                register
                for register in rotated
                if not mixing.nearly_flip(state, register, pulse, self._environment, allowance)
            ]
        if rotated:
            mixing.share_frame(state, state.centre(allowance), allowance)
            self._pay_dephasing(then=self._maps(pulse, rotated))

    def _insert(self, pulse: Insert) -> None:
        state = self.state
        self._pay_dephasing()
        centre = state.centre(allowance := self._allowance())
        mixing.share_frame(state, centre, allowance)
        data, *others = state.space.qubits
        mixing.map_spins(state, self._maps(pulse, [0]), register_space((data + 1, *others)))
        state.frames = frames_at(centre, state.space.projections.shape[1])

    def _maps(self, pulse: Rotate | Insert, registers: list[int]) -> list[list[SpinMap]]:
        names = [REGISTERS[register] for register in self._excursion.involved]
        return [
            spin_maps([pulse], names[register], qubits, self._environment)
            if register in registers
            else []
            for register, qubits in enumerate(self.state.space.qubits)
        ]

    def owed_maps(self) -> list[list[SpinMap]]:
        sizes = zip(self.state.space.qubits, self.owed, strict=True)
        return [dephasing_maps(qubits, self._environment, time) for qubits, time in sizes]

    def _pay_dephasing(self, then: Sequence[list[SpinMap]] = ()) -> None:
        pairs = zip_longest(self.owed_maps(), then, fillvalue=list[SpinMap]())
        mixing.map_spins(self.state, [owed + more for owed, more in pairs])
        self.owed = [0.0] * len(self.owed)
