"""Seeded pointers of 8 to 30 photons, read out in several windows as the readouts of `run` are."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from random_schedules import random_state, with_cavity_terms
from sector_replay import SectorReplay

from gpg.config.schedule_writing import schedule_mapping
from gpg.model.device import Device, Environment, Noise
from gpg.model.program import Node, Outcome, Readout, Schedule, Step, paths
from gpg.model.pulses import Couple, Displace, Rotate, Wait

READOUT_KINDS = (
    "instant flips",
    "timed flips",
    "timed flips on two registers",
    "flips beside the light",
    "strong noise",
)
# The brute force's own error, as more nodes show it, with a margin.
REPLAY_ERROR = 3e-7


class RandomReadout(NamedTuple):
    """The tree is played on the schedule's registers and device, in place of its pulses."""

    schedule: Schedule
    tree: Node


def random_readout(kind, seed):
    rng = np.random.default_rng([100 + READOUT_KINDS.index(kind), seed])
    two, timed = "two registers" in kind, kind != "instant flips"
    qubits = int(rng.integers(1, 3 if two else 4))
    rate = 0.02 if kind == "strong noise" else 10 ** rng.uniform(-4.5, -2.7)

    def sometimes(scale, signed=False):
        return float(scale * rng.uniform(-signed, 1) * (rng.random() < 0.7))

    device = Device(
        chi=float(rng.choice([-1, 1])),
        kerr=sometimes(3e-3, True),
        qubit_detuning=sometimes(0.1, True),
        coupling="fixed" if timed and rng.random() < 0.8 else "switched",
    )
    noise = Noise(
        loss=sometimes(rate),
        thermal_photons=sometimes(0.02) * (rng.random() < 0.4),
        mode_dephasing=sometimes(rate / 30),
        dephasing=sometimes(rate),
        relaxation=rate * rng.uniform(0.2, 1),
        homodyne_efficiency=1 - sometimes(0.5),
    )
    shape = str(rng.choice(["square", "cosine", "gaussian"]))
    timing = {"duration": 10 ** rng.uniform(-2.5, -1.7) * timed, "shape": shape}
    register = "both" if two else "data"
    amplitude = cmath.rect(math.sqrt(rng.uniform(8, 30)), rng.uniform(0, math.tau))
    # The branches of neighbouring weights end this far apart, from overlapping to well resolved.
    separation = rng.uniform(0.7, 5 / (qubits + two) ** 0.5)
    half = Couple(separation / abs(amplitude) / 2, register)
    flip = Rotate(math.pi, rng.uniform(0, math.tau), register=register, **timing)
    pulses = [Rotate(rng.uniform(1, 2), rng.uniform(0, 6), register="ancilla", **timing)] * two
    if kind == "flips beside the light":
        pulses += [Displace(amplitude, **timing), half, half, flip]
    else:
        pulses += [Displace(amplitude, **timing), half, Displace(-amplitude, **timing), flip]
        pulses += [Displace(-amplitude, **timing), half]
        pulses += [Displace(amplitude, **timing), flip] * (rng.random() < 0.5)
    pulses.append(Wait(rng.uniform(0, 0.05)))
    output = str(rng.choice(["data", "ancilla"])) if two else "data"
    schedule = Schedule(
        qubits, random_state(rng, qubits + 1), (), device, noise, int(two), output=output
    )
    windows = int(rng.integers(2, 5))
    middles = np.arange(windows - 1) - windows / 2 + 1 + rng.uniform(-0.4, 0.4, windows - 1)
    readout = Readout(
        Step("pointer", tuple(pulses)),
        cmath.phase(amplitude) + math.pi / 2 + rng.normal(0, 0.1),
        tuple((math.sqrt(2) * separation * middles).tolist()),
        tuple(Outcome((("window", index),), Node((), output=output)) for index in range(windows)),
    )
    return RandomReadout(with_cavity_terms(schedule, rng, rate), Node((), readout))


def by_the_engines(case, tolerance):
    """Each window's blocks, and the error that is reported for all of them together.

    Nothing else here or in the tests of readouts knows the engines' interface.
    """
    from gpg.engines.tree.execute import Inputs, execute
    from gpg.spin.sectors import sectors_of

    schedule = case.schedule
    density = np.outer(schedule.initial, np.conj(schedule.initial))
    inputs = Inputs((schedule.qubits, schedule.ancilla_qubits), density[None])
    environment = Environment(schedule.device, schedule.noise)
    done = execute(
        case.tree, inputs, environment, engine="auto", tolerance=tolerance, separately=True
    )
    windows = []
    for arrival in done.arrivals:
        sectors, state = sectors_of(arrival.qubits), arrival.states[0, 0, 0]
        windows.append([sectors.block(state, index) for index in range(len(sectors.dimensions))])
    return windows, done.error


def by_brute_force(case):
    """Each window's blocks, with a cutoff that is raised until nothing reaches it."""
    schedules = [
        schedule_mapping(replace(case.schedule, pulses=p.pulses)) for p in paths(case.tree)
    ]
    radius = max(abs(getattr(pulse, "amplitude", 0)) for pulse in case.tree.readout.pointer.pulses)
    refinement = 3 if case.schedule.noise.relaxation > 3e-3 else 1
    for margin in (4, 5, 6.5, 8):
        replay = SectorReplay(schedules[0], int((radius + margin) ** 2), refinement)
        windows = [replay.blocks(own["pulses"], case.schedule.output) for own in schedules]
        if replay.at_the_cutoff < 1e-9:
            return windows
    raise AssertionError(f"the cutoff holds a population of {replay.at_the_cutoff}")


def largest_fidelity_error(first, second):
    """The largest difference of Σ <P> over the windows, for any projector P in each window."""
    pairs = [pair for own in zip(first, second, strict=True) for pair in zip(*own, strict=True)]
    values = np.concatenate([np.linalg.eigvalsh(one - other) for one, other in pairs])
    return max(values[values > 0].sum(), -values[values < 0].sum())
