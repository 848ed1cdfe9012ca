"""Echoed loops: four legs, with a flip of the register after each."""

from gpg.gates.circuit import EchoedCircuit
from gpg.gates.entangler import CrossPhase, EchoedEntangler, echoed_entangler
from gpg.gates.kinds.interface import Choose, LoopKind
from gpg.gates.loop import echoed_loop
from gpg.gates.sequencer import Sequencer
from gpg.gates.setting import Setting
from gpg.model.program import Step


class EchoedLoops(LoopKind):
    circuit = EchoedCircuit
    table_format = 2

    def play_layer(self, sequencer: Sequencer, row: list[float]) -> None:
        # Eight legs take fewer flips than an echo within each of four. But they give an idle
        # register a phase that is even in its m, which only a pair ignores.
        (angle, photons), setting = row[:2], sequencer.setting
        eight = (
            sequencer.echoes_idle
            and setting.empties_mode_for_flips
            and setting.idle.pair is not None
        )
        sequencer.loop(echoed_loop(angle, photons, eight, sequencer.qubits))

    def layer_time(self, setting: Setting, qubits: int) -> float:
        device, idle, empties = setting.device, setting.idle, setting.empties_mode_for_flips
        legs = 8 if idle.holds_state and setting.stray_chi else 4
        flips = 15 if legs == 8 and empties and idle.pair is None else legs - 1
        flip, rotation = (
            sum(setting.flip_parts(kind))
            for kind in (setting.flip(qubits), setting.rotation(qubits))
        )
        time = (flips * flip + rotation) * device.rotation_time
        time += (legs if empties else 5) * device.displacement_time
        return abs(device.chi) * (time + device.reset_time * setting.resets_after_loops(qubits))

    def entangle(self, setting: Setting, qubits: int, phase: CrossPhase, choose: Choose) -> Step:
        (strength, supports, origins), sequencer = phase, self.sequencer(setting, qubits)
        entangler = choose(
            EchoedEntangler, lambda: echoed_entangler(strength, *supports, setting, qubits)[1]
        )
        if entangler.between_resets:
            sequencer.reset()
        sequencer.loop(entangler.loop(qubits + setting.idle.qubits), entangles=True)
        if entangler.between_resets:
            sequencer.reset()
        sequencer.rz(strength * origins[1], strength * origins[0])
        return sequencer.step("entangle")
