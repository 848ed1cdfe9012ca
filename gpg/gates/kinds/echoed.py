"""Echoed loops: four legs, with a flip of the register after each."""

from gpg.gates.circuit import EchoedCircuit
from gpg.gates.echoed_twists import play_layer, play_twist_despite_zz
from gpg.gates.entangler import CrossPhase, EchoedEntangler, echoed_entangler
from gpg.gates.kinds.interface import Choose, LoopKind
from gpg.gates.lowering import lower
from gpg.gates.sequencer import Sequencer
from gpg.gates.setting import Setting
from gpg.model.program import Step


class EchoedLoops(LoopKind):
    circuit = EchoedCircuit
    table_format = 2

    def play_layer(self, sequencer: Sequencer, row: list[float]) -> None:
        play_layer(sequencer, *row[:2])

    def play_twist(self, sequencer: Sequencer, strength: float) -> None:
        if sequencer.setting.device.zz:
            play_twist_despite_zz(sequencer, strength)
        else:
            super().play_twist(sequencer, strength)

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
        device, total = setting.device, qubits + setting.idle.qubits

        def design() -> EchoedEntangler:
            """A single loop keeps both registers aligned, so the ZZ between them adds to it."""
            found = echoed_entangler(strength, *supports, setting, qubits)[1]
            for _ in range(3 if device.zz_between else 0):
                train = lower(found.loop(total), setting, qubits, entangles=True)
                needed = strength + device.zz_between * train.alignment
                found = echoed_entangler(needed, *supports, setting, qubits)[1]
            return found

        entangler = choose(EchoedEntangler, design)
        if entangler.between_resets:
            sequencer.reset()
        sequencer.loop(entangler.loop(total), entangles=True)
        if entangler.between_resets:
            sequencer.reset()
        sequencer.rz(strength * origins[1], strength * origins[0])
        return sequencer.step("entangle")
