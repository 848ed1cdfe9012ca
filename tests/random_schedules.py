"""Seeded schedules that are small enough for QuTiP, each kind hard in its own way."""

import cmath
import math
from dataclasses import replace

import numpy as np

from gpg.model.device import Device, Noise, Spread, Variation
from gpg.model.program import Schedule
from gpg.model.pulses import (
    Count,
    Couple,
    Delete,
    Displace,
    Drive,
    Homodyne,
    Insert,
    Reset,
    Rotate,
    Wait,
    added_qubits,
    pure_qubit,
)

IDEAL_KINDS = (
    "mixed",
    "bright",
    "long waits",
    "strong",
    "weak",
    "two registers",
    "near flips",
    "anharmonic",
)
# Each is another kind, on a device with a laboratory's faults.
_LABORATORY_KINDS = {
    "laboratory": "mixed",
    "weak laboratory": "weak",
    "laboratory flips": "near flips",
    "laboratory with two registers": "two registers",
    "quiet laboratory": "mixed",
    "quiet laboratory flips": "near flips",
    "quiet laboratory with two registers": "two registers",
}
KINDS = (*IDEAL_KINDS, *_LABORATORY_KINDS)


def random_state(rng, size):
    vector = rng.normal(size=size) + 1j * rng.normal(size=size)
    return tuple(vector / np.linalg.norm(vector))


def random_schedule(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    if kind in _LABORATORY_KINDS:
        schedule = _in_a_laboratory(_ideal_schedule(_LABORATORY_KINDS[kind], rng), rng)
        schedule = with_cavity_terms(schedule, rng, 1e-5 if "weak" in kind else 0.03)
        return quietened(schedule, 10 ** -rng.uniform(1.5, 3)) if "quiet" in kind else schedule
    return _ideal_schedule(kind, rng)


def cavity_terms(rng, rate):
    """Fields of a device and of its noise, each of which is zero half of the time."""

    def sometimes(low, high):
        return float(rng.uniform(low, high) * (rng.random() < 0.5))

    device = {"zz": sometimes(-0.3, 0.3), "zz_between": sometimes(-0.3, 0.3)}
    noise = {"collective_relaxation": sometimes(0, rate), "scattering": sometimes(0, rate)}
    return device, noise | {"raman_share": sometimes(0, 1)}


def with_cavity_terms(schedule, rng, rate):
    """They are drawn last, so that a seed's other draws do not depend on them."""
    if rng.random() < 0.5:
        # Most of these terms leave only the general step, and the faster ones need tests too.
        return schedule
    device, noise = cavity_terms(rng, rate)
    device, noise = replace(schedule.device, **device), replace(schedule.noise, **noise)
    return replace(schedule, device=device, noise=noise)


def quietened(schedule, factor):
    rates = ("loss", "mode_dephasing", "dephasing", "collective_dephasing", "relaxation")
    rates += ("collective_relaxation", "scattering")
    scaled = {name: factor * rate for name, rate in vars(schedule.noise).items() if name in rates}
    return replace(schedule, noise=replace(schedule.noise, **scaled))


def _in_a_laboratory(schedule, rng):
    def half():
        return rng.random() < 0.5

    pulses, qubits = [], schedule.qubits
    for pulse in schedule.pulses:
        if isinstance(pulse, Displace | Rotate):
            pulse = replace(pulse, shape=str(rng.choice(["square", "cosine", "gaussian"])))
        if isinstance(pulse, Couple) and rng.random() < 0.15:
            lanes = ["mode", "data", "ancilla"][: 2 + schedule.ancilla_qubits]
            samples = {lane: random_state(rng, 3) for lane in lanes if half()}
            pulse = Drive(pulse.duration, coupled=half(), register=pulse.register, **samples)
        pulses.append(pulse)
        qubits += added_qubits(pulse)
        if isinstance(pulse, Couple) and qubits > 1 and rng.random() < 0.1:
            pulses.append(Delete())
            qubits -= 1
    counts = schedule.qubits + sum(isinstance(p, Insert) for p in pulses), schedule.ancilla_qubits
    spreads = {
        name: Spread(0.0, *(tuple(rng.uniform(-size, size, count)) for count in counts))
        for name, size in zip(vars(Variation()), (0.1, 0.1, 0.03, 0.5, 0.5), strict=True)
        if rng.random() < 0.2
    }
    device = replace(
        schedule.device,
        coupling="fixed" if half() else "switched",
        chi_prime=rng.uniform(-0.03, 0.03) * half(),
    )
    noise = replace(
        schedule.noise,
        excited_population=rng.uniform(0, 0.3) * half(),
        preparation_error=rng.uniform(0, 0.1) * half(),
    )
    variation = Variation(**spreads)
    return replace(schedule, pulses=tuple(pulses), device=device, noise=noise, variation=variation)


def _ideal_schedule(kind, rng):
    two = kind == "two registers"
    qubits = 1 if kind == "bright" else int(rng.integers(1, 3))
    rate = {"strong": 0.5, "weak": 1e-5, "long waits": 0.01, "bright": 3e-3}.get(kind, 0.03)

    def sometimes(scale, signed=False):
        return float(scale * rng.uniform(-signed, 1) * (rng.random() < 0.6))

    device = Device(
        chi=float(rng.choice([-1, 1]) * rng.uniform(0.5, 1.5)),
        kerr=sometimes(1.5 if kind == "anharmonic" else min(rate, 0.1), True),
        detuning=sometimes(0.2, True),
        qubit_detuning=sometimes(0.2, True),
        residual_chi=sometimes(0.03, True) * (rng.random() < 0.4),
    )
    noise = Noise(
        loss=sometimes(rate),
        thermal_photons=sometimes(min(0.1, 10 * rate)),
        mode_dephasing=sometimes(0.2 if kind == "anharmonic" else rate / 4),
        dephasing=sometimes(rate),
        collective_dephasing=sometimes(rate),
        relaxation=sometimes(rate),
        homodyne_efficiency=1 - sometimes(0.6),
    )
    size = {"bright": 2.2, "two registers": 0.45}.get(kind, 0.6)
    short = 1e-3 if kind == "long waits" else 0.15

    def register():
        return str(rng.choice(["data", "ancilla", "both"])) if two else "data"

    def timing():
        duration = sometimes(short)
        return {"duration": duration, "coupled": rng.random() < 0.3, "register": register()}

    pulses = [Rotate(rng.uniform(1, 2), rng.uniform(0, 6), register="ancilla")] if two else []
    for _ in range(2 if kind == "bright" else 3):
        amplitude = cmath.rect(size * rng.uniform(0.6, 1), rng.uniform(0, 2 * math.pi))
        pulses += [Displace(amplitude, **timing()), Couple(rng.uniform(0.05, 0.8), register())]
        choice = rng.random()
        if kind == "near flips":
            pulses.append(Rotate(math.pi + rng.normal(0, 0.02), rng.uniform(0, 6), **timing()))
        elif choice < 0.7:
            angle = math.pi if choice < 0.45 else rng.uniform(-3, 3)
            pulses.append(Rotate(angle, rng.uniform(0, 6), **timing()))
        elif choice < 0.8 and qubits == 1 and not any(isinstance(p, Insert) for p in pulses):
            pulses.append(Insert(pure_qubit(*random_state(rng, 2)), int(rng.integers(2))))
        elif choice > 0.93:
            pulses.append(Reset())
        if kind == "long waits":
            pulses.append(Wait(rng.uniform(3, 20)))
    if rng.random() < 0.5:
        pulses.append(Homodyne(rng.uniform(0, 6), rng.uniform(-1, 0), rng.choice([1.5, math.inf])))
    return Schedule(
        qubits,
        random_state(rng, qubits + 1),
        tuple(pulses),
        device,
        noise,
        ancilla_qubits=int(two),
        output=str(rng.choice(["data", "ancilla"])) if two else "data",
    )


def largest_difference(first, second):
    fields = ("probability", "weight_probabilities", "j_probabilities", "symmetric_block")
    return max(np.abs(getattr(first, name) - getattr(second, name)).max() for name in fields)


def with_a_count(schedule, rng):
    """Anywhere among the pulses, so that the mode may be lit and the register used again."""
    register = str(rng.choice(["data", "ancilla"])) if schedule.ancilla_qubits else "data"
    count = Count(register, *[(0, 0), (1, math.inf), (0, 1)][rng.integers(3)])
    pulses = list(schedule.pulses)
    pulses.insert(rng.integers(1, len(pulses) + 1), count)
    noise = replace(schedule.noise, readout_error=rng.uniform(0, 0.1))
    return replace(schedule, pulses=tuple(pulses), noise=noise)


def with_a_port(schedule, rng):
    """After a few pulses, and before a few more. The port may be slow, or open only briefly."""
    port, lifetimes = 10 ** rng.uniform(0.3, 2), 10 ** rng.uniform(0, 1.6)
    window = rng.uniform(-1, 0), rng.choice([1.5, math.inf])
    reading = Homodyne(rng.uniform(0, 6), *window, lifetimes / port, port)
    pulses = (*schedule.pulses[:4], reading, *schedule.pulses[4:7])
    return replace(schedule, pulses=pulses)
