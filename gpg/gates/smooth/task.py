"""States a twist or an entangling phase on a device as the problem that the fit solves."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpg.arrays import Real
from gpg.gates.entangler import Support
from gpg.gates.loop import HEADROOM
from gpg.gates.rotations import flip_error
from gpg.gates.setting import Setting
from gpg.gates.smooth.fit import Echo
from gpg.gates.smooth.plan import (
    ALONE,
    TOGETHER,
    Pattern,
    drive_limit,
    flip_for,
    pattern_of,
    plan_for,
)
from gpg.model.branches import Branches
from gpg.model.segments import Segment
from gpg.model.terms import equation_of

# By whether the register is alone. The rest is room for the light that earlier layers have left.
_SHARE_OF_CAP = {True: 0.99, False: 0.96}
# The phases are smooth in m, so these many values stand for a larger register's.
_MOST_BRANCHES = 8
# Without noise a time 1/chi is worth this much infidelity, as on a very good device.
_SLOWEST_DECAY = 1e-4
# The places, among `Echo.functions`, of the twists and z rotations beside the wanted phase.
Z_ANGLES, IDLE_TWIST, BUSY_TWIST = (2, 3), 4, 5


def _power_of_two(value: float) -> float:
    return float(2.0 ** round(math.log2(value)))


@dataclass(frozen=True)
class Task:
    """A twist of the busy register, or with `supports` a phase in the product of both m."""

    setting: Setting
    qubits: int
    supports: tuple[Support, Support] | None = None

    @property
    def pattern(self) -> Pattern:
        return TOGETHER if self.supports else pattern_of(self.setting, self.qubits)

    def _branches(self) -> tuple[Real, Real, Real]:
        """The busy and the idle register's m, and each branch's share.

        The photon cap holds for all weights, so those outside a support have a small share too.
        """
        idle, axes = self.setting.idle, []
        sizes = self.qubits, idle.qubits * idle.holds_state
        for size, support in zip(sizes, self.supports or ((), ()), strict=True):
            m = np.linspace(-size / 2, size / 2, min(size + 1, _MOST_BRANCHES))
            if not 0 < len(support) <= _MOST_BRANCHES:
                axes.append((m, np.ones(len(m))))
            else:
                m = np.union1d(m, support)
                axes.append((m, np.where(np.isin(m, support), 1.0, 0.1)))
        (busy, busy_shares), (other, other_shares) = axes
        shares = np.outer(busy_shares, other_shares).ravel()
        return np.repeat(busy, len(other)), np.tile(other, len(busy)), shares / shares.sum()

    def _rates(self, pattern: Pattern, busy: Real, idle: Real) -> tuple[Real, Real]:
        """ω and K in units of chi, in each curve and each flip. The frame follows the carrier."""
        setting, device = self.setting, self.setting.device
        on, off = device.coupling_factor(True), device.coupling_factor(False)
        branches = Branches(
            np.array([np.append(busy, 0), np.append(idle, 0) + (setting.idle.m or 0)])
        )
        curve = Segment(0.0, coupling=(on, on if self.supports else off))
        stretches = [(curve, np.array(pattern[0]))]
        for before, after in pairwise(np.array(pattern)):
            stretches += [(Segment(0.0, coupling=(off, off)), (before + after) / 2), (curve, after)]
        equation = equation_of(setting.environment)
        rows = (
            branches.frequencies(segment, equation, signs.tolist()) for segment, signs in stretches
        )
        rates = np.array([np.broadcast_arrays(*row) for row in rows]) / abs(device.chi)
        return rates[:, 0, :-1] - rates[:, 0, -1:], rates[:, 1, :-1].copy()

    def echo(self, repeats: int) -> Echo:
        """Each repeat of the pattern starts out negated, to cancel the light that the last left."""
        setting, device, pattern = self.setting, self.setting.device, self.pattern * repeats
        negations = [
            repeat.bit_count() + index
            for repeat in range(repeats)
            for index in range(len(self.pattern))
        ]
        chi, (busy, idle, shares) = abs(device.chi), self._branches()
        wanted = busy * idle if self.supports else busy**2
        functions = [wanted, 1 + 0 * busy, busy, idle, idle**2, *[busy**2] * bool(self.supports)]
        flipped = np.diff(pattern, axis=0) != 0
        flip, plan = flip_for(setting, self.qubits), plan_for(setting, self.qubits)
        detuning = setting.stray_chi * device.rotation_time / math.pi
        one_qubit = flip_error(flip, device.pulse_shape, detuning, 0.0)
        flip_time = chi * device.rotation_time * sum(setting.flip_parts(flip))
        loss = (
            setting.environment.noise.loss if setting.closure_loss is None else setting.closure_loss
        )
        shortest = max(device.shortest_pulse, 2 * setting.environment.device.displacement_time)
        return Echo(
            math.pi * np.array(negations),
            *self._rates(pattern, busy, idle),
            shares=shares,
            functions=np.array(functions).T,
            flip_errors=one_qubit * flipped @ (self.qubits, setting.idle.qubits),
            flip_times=flip_time * flipped.any(axis=1),
            # The rates are rounded, so that the points of a sweep share their curves.
            damping=_power_of_two(loss / chi) if loss / chi * plan.curves_time > 1e-3 else 0.0,
            decay=_power_of_two(max(plan.decay, _SLOWEST_DECAY)),
            max_photons=plan.photons * _SHARE_OF_CAP[self.pattern is ALONE],
            max_drive=drive_limit(setting) * HEADROOM,
            shortest=chi * shortest,
            clock=chi * device.clock,
        )
