"""A kind of loop is one class, and the rest of the compiler follows it."""

import pytest

import gpg
from gpg.gates.kinds import LOOP_KINDS
from gpg.gates.kinds.echoed import EchoedLoops
from gpg.gates.loop import echoed_loop


class HalvedLoops(EchoedLoops):
    """Each layer is two loops of half the photons, as pulses that leave the register flipped."""

    def play_layer(self, sequencer, row):
        for _ in range(2):
            train = sequencer.train()
            train.play(echoed_loop(row[0], row[1] / 2, qubits=sequencer.qubits))
            assert train.flipped == (True, False)
            train.reset()
            sequencer.take(train)


@pytest.mark.parametrize("recovery", ["teleport", "direct"])
def test_a_new_kind_with_pulses_of_its_own_serves_the_whole_protocol(recovery, monkeypatch):
    config = {"code": [2, 2], "device": {"detuning": 0.1}, "protocol": {"recovery": recovery}}
    echoed = gpg.run(config)
    monkeypatch.setitem(LOOP_KINDS, "echoed", HalvedLoops())
    halved = gpg.run(config)
    assert halved.entanglement_fidelity > 1 - 1e-6
    assert halved.gpg_count > 1.5 * echoed.gpg_count
