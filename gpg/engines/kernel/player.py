"""Takes spins and mode through the core of one excursion."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from gpg.engines.excursion import Action, Excursion
from gpg.engines.kernel import mixing
from gpg.engines.kernel.fock import coherent_reach
from gpg.engines.kernel.frames import displaced, frames_at
from gpg.engines.kernel.loops import measure
from gpg.engines.kernel.motion import Motion
from gpg.engines.kernel.space import register_space
from gpg.engines.kernel.state import ROUNDING, JointState
from gpg.engines.kernel.stepper import integrate
from gpg.engines.linear_maps import SpinMap
from gpg.engines.spin_maps import (
    dephasing_maps,
    exact_half_turns,
    qubit_jumps,
    rotation_maps,
    spin_maps,
)
from gpg.model.brightness import NEARLY_A_FLIP
from gpg.model.device import Offsets
from gpg.model.pulses import Delete, Insert, half_turns
from gpg.model.segments import Rotation, Segment

_RADIANS_IN_A_FRAME = 1.0


class Player:
    """Dephasing commutes with all but the mixing of weights, so it is deferred until then.

    `deferred` has the time for which it is deferred on each register.
    """

    def __init__(self, excursion: Excursion, state: JointState, tolerance: float) -> None:
        self._excursion, self._environment = excursion, excursion.environment
        self._tolerance, self._stride = tolerance, math.inf
        self._claims = claims(excursion)
        self.state, self.deferred = state, [0.0, 0.0]

    def play(self) -> None:
        for action, with_spins in self._excursion.core:
            self.act(action, with_spins)

    def act(self, action: Action, with_spins: bool) -> None:
        if not isinstance(action, Segment):
            self._resize(action)
        elif action.rotations == (None, None):
            self._segment(action, with_spins)
        else:
            # Every rotation is played about x, so that all axes share their terms.
            phases = [turn.phase if turn else 0.0 for turn in action.rotations]
            data, ancilla = (turn and Rotation(turn.angle, 0.0) for turn in action.rotations)
            self._rotate_about_z(phases, -1)
            self._segment(action._replace(rotations=(data, ancilla)), with_spins)
            self._rotate_about_z(phases, 1)

    def fork(self, segments: int, tolerance: float) -> "Player":
        """A copy that may spend this tolerance more on as many segments, and has no way back."""
        other, state = copy(self), copy(self.state)
        state.blocks, state.tape = state.blocks.copy(), []
        other.state, other.deferred = state, list(self.deferred)
        other._tolerance, other._claims = state.error + tolerance, 2 * segments
        return other

    def _rotate_about_z(self, angles: list[float], sign: int) -> None:
        for register, angle in enumerate(angles):
            if angle:
                mixing.rotate_about_z(self.state, register, sign * angle)

    def _allowance(self) -> float:
        """An even share of what is left, so that what one action saves, the next may use."""
        share = (self._tolerance - self.state.error) / max(1, self._claims)
        self._claims -= 1
        return max(share, ROUNDING * self.state.norm, 1e-200)

    def _segment(self, segment: Segment, with_spins: bool) -> None:
        rotated = [register for register in (0, 1) if segment.rotations[register]]
        turning = tuple(register for register in rotated if segment.couples(register))
        if segment.duration:
            registers = self._excursion.involved if with_spins else ()
            self._integrate(segment, tuple(r for r in registers if r not in rotated), turning)
        elif segment.displacement:
            self.state.frames = displaced(self.state.frames, segment.displacement)
        for register in rotated:
            # Uncoupled, the mode and the rotated spins commute. Coupled, only the frame is left.
            self._rotate(segment, register, register in turning)

    def _integrate(self, segment: Segment, idle: tuple[int, ...], turning: tuple[int, ...]) -> None:
        if turning:
            self._apply_deferred()
        space, noise = self.state.space, self._environment.noise
        branches = self._excursion.branches(space.storages)
        motion = Motion(space, branches, self._environment, segment, idle, turning)
        allowance = self._allowance()
        if not segment.displacement and self._origin_is_nearer(motion, allowance):
            mixing.share_frame(self.state, 0, allowance / 4)
            allowance *= 0.75
        if noise.mode_dephasing and not segment.displacement and not self.state.frames[:, 0].any():
            # About the origin it commutes with all else, and would only make the steps short.
            self.state.dephase_mode(noise.mode_dephasing * segment.duration)
            others = replace(self._environment, noise=replace(noise, mode_dephasing=0))
            motion = Motion(space, branches, others, segment, idle, turning)
        self._stride = integrate(self.state, motion, allowance, self._stride)
        for register in idle:
            self.deferred[register] += segment.duration

    def _origin_is_nearer(self, motion: Motion, allowance: float) -> bool:
        """Whether the state spreads so far around the origin that a frame there serves better."""
        state, time = self.state, motion.segment.duration
        photon_range = 5 * float(np.abs(state.frames[:, 0]).max()) + 10 + state.levels
        smear = motion.strongest_kerr * time * photon_range
        smear += 5 * math.sqrt(2 * self._environment.noise.mode_dephasing * time)
        if smear > _RADIANS_IN_A_FRAME:
            return bool(state.frames[:, 0].any())
        if not motion.relaxing or motion.strongest_chi * time < 1:
            return False
        norms = state.space.branch_norms(measure(state.blocks)[0]) + 1e-300
        at_origin = coherent_reach(np.abs(state.frames[:, 0]) ** 2, norms, allowance / 4)
        return at_origin + state.levels < motion.expected_levels(state.frames, norms, allowance)

    def _rotate(self, segment: Segment, register: int, frame_only: bool) -> None:
        state, environment, turn = self.state, self._environment, segment.rotations[register]
        storage = state.space.storages[register]
        assert turn is not None
        turns = exact_half_turns(segment, register, storage, environment)
        if (turns := half_turns(turn.angle) if frame_only else turns) is not None:
            if turns % 2:
                mixing.flip(state, register)
            return
        allowance = self._allowance()
        bare = Segment(0.0, rotations=segment.rotations) if frame_only else segment
        near = abs(math.remainder(turn.angle, math.pi)) <= NEARLY_A_FLIP
        if near and (storage.exact_rotations or not frame_only):
            self._apply_deferred()
            if mixing.nearly_flip(state, register, bare, environment, allowance):
                return
        mixing.share_frame(state, state.centre(allowance), allowance)
        if frame_only:
            self._apply_deferred(register, rotation_maps(storage, turn, nominal=True))
        else:
            self._apply_deferred(register, spin_maps([segment], register, storage, environment))

    def _resize(self, change: Insert | Delete) -> None:
        state, (data, ancilla) = self.state, self.state.space.storages
        self._apply_deferred()
        centre = state.centre(allowance := self._allowance())
        mixing.share_frame(state, centre, allowance)
        shares = qubit_jumps(self._environment.noise, Offsets(), True)[1]
        after = register_space((data.after(change), ancilla), shares)
        mixing.map_spins(state, [spin_maps([change], 0, data, self._environment), []], after)
        state.frames = frames_at(centre, after.projections.shape[1])

    def deferred_maps(self) -> list[list[SpinMap]]:
        pairs = zip(self.state.space.storages, self.deferred, strict=True)
        return [dephasing_maps(storage, self._environment.noise, time) for storage, time in pairs]

    def _apply_deferred(self, register: int = 0, then: Sequence[SpinMap] = ()) -> None:
        maps = self.deferred_maps()
        maps[register] += then
        mixing.map_spins(self.state, maps)
        self.deferred = [0.0, 0.0]


def claims(excursion: Excursion) -> int:
    """How many times the core draws on the tolerance, at most."""

    def own(action: Action) -> int:
        if not isinstance(action, Segment):
            return 1
        return bool(action.duration) + sum(excursion.flips(action, r) is None for r in (0, 1))

    return sum(own(action) for action, _ in excursion.core)
