"""Registers that are kept apart, and joined by a backward pass, against those stored jointly."""

import math
from dataclasses import replace

import numpy as np
import pytest
from random_schedules import largest_difference, quietened, random_state

from gpg.engines.tree import plan
from gpg.engines.tree.play import play_schedule
from gpg.model.device import Device, Noise
from gpg.model.program import Schedule
from gpg.model.pulses import Couple, Displace, Homodyne, Reset, Rotate, Wait

NOISE = Noise(0.02, 0.02, 0.004, 0.02, 0.01, 0.05, 0.8)
MEETING = (Displace(0.6, 0.05), Couple(0.7, "both"), Displace(0.4j), Couple(0.5, "both"), Reset())


def afterwards(kind, register):
    middle = {
        "plain": Wait(0.1),
        "long": Wait(6),
        "flip": Rotate(math.pi, 0.3, register=register),
        "slow flip": Rotate(math.pi + 0.05, 0.3, 0.1, register=register),
        "rotation": Rotate(1.1, 0.3, register=register),
        "coupled rotation": Rotate(0.8, 0.3, 0.1, True, register),
    }[kind]
    couple = Couple(0.5, register)
    turn = Rotate(0.9, 1.0, register=register)
    return (turn, Displace(0.8, 0.05), couple, middle, couple, Homodyne(0.7, -0.2))


@pytest.mark.parametrize(
    ("output", "strength"), [("data", 1), ("data", 0.003), ("ancilla", 0.01), ("both", 0.01)]
)
@pytest.mark.parametrize(
    "kind", ["plain", "long", "flip", "slow flip", "rotation", "coupled rotation"]
)
def test_a_later_reading_reaches_the_other_register(kind, output, strength, monkeypatch):
    rng = np.random.default_rng(0)
    schedule = Schedule(
        qubits=2,
        initial=random_state(rng, 3),
        pulses=MEETING + afterwards(kind, "data" if output == "ancilla" else "ancilla"),
        device=Device(kerr=0.02, detuning=0.1, qubit_detuning=0.2),
        noise=NOISE,
        ancilla_qubits=2,
        ancilla_initial=random_state(rng, 3),
        output=output,
        tolerance=1e-5,
    )
    apart = play_schedule(schedule := quietened(schedule, strength))
    monkeypatch.setattr(plan, "_may_part", lambda *_: False)
    joint = play_schedule(schedule)
    assert 0 < largest_difference(apart, joint) <= apart.numerical_error + joint.numerical_error


def test_the_joint_block_matches_qutip():
    rng = np.random.default_rng(1)
    pulses = (*MEETING, Rotate(1.0, register="ancilla"))
    schedule = Schedule(
        2, random_state(rng, 3), pulses, Device(), NOISE, 1, random_state(rng, 2), "both"
    )
    ours, theirs = play_schedule(schedule), play_schedule(replace(schedule, engine="qutip"))
    assert ours.symmetric_block.shape == (6, 6)
    assert largest_difference(ours, theirs) <= ours.numerical_error + theirs.numerical_error
