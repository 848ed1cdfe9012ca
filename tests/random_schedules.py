"""Seeded schedules that are small enough for QuTiP, each kind hard in its own way."""

import cmath
import math

import numpy as np

from gpg.model.device import Device, Noise
from gpg.model.program import Schedule
from gpg.model.pulses import Couple, Displace, Homodyne, Insert, Reset, Rotate, Wait, pure_qubit

KINDS = (
    "mixed",
    "bright",
    "long waits",
    "strong",
    "weak",
    "two registers",
    "near flips",
    "anharmonic",
)


def random_state(rng, size):
    vector = rng.normal(size=size) + 1j * rng.normal(size=size)
    return tuple(vector / np.linalg.norm(vector))


def random_schedule(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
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
