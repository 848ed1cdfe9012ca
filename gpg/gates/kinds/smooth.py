"""Smooth loops: a closed curve of the mode, a flip, and the same curve negated.

Each curve twists the sum of the coupled registers' m, and the flips echo its light shift.
"""

import math

from gpg.gates.circuit import SmoothCircuit
from gpg.gates.entangler import CrossPhase
from gpg.gates.kinds.interface import Choose, LoopKind
from gpg.gates.sequencer import Sequencer
from gpg.gates.series import reduced_twist
from gpg.gates.setting import Setting
from gpg.gates.smooth.curves import at_least, play_curves, zz_over_loops
from gpg.gates.smooth.plan import (
    drive_limit,
    flip_for,
    pattern_of,
    plan_for,
    typical_twist,
)
from gpg.gates.smooth.task import Task
from gpg.gates.synthesis import Conditions, conditions_at
from gpg.gates.timing import rotation_duration
from gpg.model.program import Step

# Beyond this `zz_over_loops`, the largest twists of a protocol take far too long.
_MOST_ZZ = 0.25


def _ramps_time(setting: Setting, qubits: int) -> float:
    """What filling and emptying the mode adds to a layer's curves, in 1/chi."""
    curves, photons = len(pattern_of(setting, qubits)), plan_for(setting, qubits).photons
    return curves * 1.4 * math.sqrt(photons) / drive_limit(setting)


class _SmoothSetting(Setting):
    def may_leave_unechoed(self, qubits: int) -> bool:
        """A curve is fitted to the photon cap, which a register of another weight would pass."""
        return False


class SmoothLoops(LoopKind):
    """The registers that share a curve get the same twist, so a gate twists a coupled idle one."""

    circuit = SmoothCircuit
    table_format = 3
    setting = _SmoothSetting

    def play_layer(self, sequencer: Sequencer, row: list[float]) -> None:
        self.play_twist(sequencer, float(SmoothCircuit.twist(*row[:2])))

    def play_twist(self, sequencer: Sequencer, strength: float) -> None:
        strength = reduced_twist(strength + sequencer.owed_twist, sequencer.qubits)
        sequencer.owed_twist = 0.0
        if strength and sequencer.qubits > 1:
            task = Task(sequencer.setting, sequencer.qubits)
            play_curves(sequencer, task, strength, sequencer.is_nearer_flipped())

    def entangle(self, setting: Setting, qubits: int, phase: CrossPhase, choose: Choose) -> Step:
        (strength, supports, origins), sequencer = phase, self.sequencer(setting, qubits)
        play_curves(sequencer, Task(setting, qubits, supports), -strength, flipped=False)
        sequencer.rz(strength * origins[1], strength * origins[0])
        return sequencer.step("entangle")

    def entangler_error(self, setting: Setting, qubits: int, phase: CrossPhase) -> float:
        return at_least(Task(setting, qubits, phase.supports), -phase.strength).cost

    def layer_time(self, setting: Setting, qubits: int) -> float:
        device, curves = setting.device, len(pattern_of(setting, qubits))
        flips = (curves - 1) * sum(setting.flip_parts(flip_for(setting, qubits)))
        flips += sum(setting.flip_parts(setting.rotation(qubits))) - 1
        time = flips * device.rotation_time + rotation_duration(device, math.pi / 3)
        time += device.reset_time * setting.resets_after_loops(qubits)
        return abs(device.chi) * time + _ramps_time(setting, qubits)

    def layer_error(self, setting: Setting, qubits: int) -> float:
        plan, pulses = plan_for(setting, qubits), self.layer_time(setting, qubits)
        return plan.curves_time * plan.decay + pulses * setting.decay(qubits)

    def fitted_layer_error(self, setting: Setting, qubits: int) -> float:
        """`layer_error` with the time and the coherent error that a real fit has."""
        plan, twist = plan_for(setting, qubits), typical_twist(qubits)
        if zz_over_loops(task := Task(setting, qubits)) > _MOST_ZZ:
            return math.inf
        _, echo, curve, reached, _ = at_least(task, twist)
        coherent = echo.cost(curve, reached) - echo.decay * echo.duration(curve)
        longer = echo.curves * curve.duration - plan.curves_time - _ramps_time(setting, qubits)
        return self.layer_error(setting, qubits) + coherent + max(0.0, longer) * plan.decay

    def conditions(self, setting: Setting, qubits: int, rounded: bool = True) -> Conditions:
        """Times are in the unit in which the curves take 4θ, as the legs of an echoed loop do."""
        plan, photons = plan_for(setting, qubits), SmoothCircuit.PHOTONS
        unit = plan.curves_time / (4 * math.sqrt(typical_twist(qubits) / (2 * photons)))
        layer_time = self.layer_time(setting, qubits) / unit
        return conditions_at(
            setting, photons, plan.decay * unit, layer_time, 4 if rounded else None
        )
