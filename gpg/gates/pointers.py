"""Loops that leave the mode's x above or below a threshold, according to the register's weight.

A pointer's size is the distance in x between its two readings.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpg.arrays import Real
from gpg.gates.excursion import Excursion, Setting, lower
from gpg.gates.loop import Loop
from gpg.gates.photon_cap import HEADROOM, gate_photons
from gpg.model.device import Environment
from gpg.model.pulses import Pulse
from gpg.spin.operators import projections

# Misread once in 10^8 by a perfect detector.
CLEAR_SIZE = 8.0
# The photons with which a pointer for |m| can still reach that size.
_FEWEST_FOR_A_PAIR = 25.0
_SIZES = np.linspace(1, CLEAR_SIZE, 141)
_MISREADS = np.array([math.erfc(size / 2) / 2 for size in _SIZES])


@dataclass(frozen=True)
class Probe:
    """An ideal pointer, read along x. `size` is what it reaches under the photon cap."""

    loop: Loop
    threshold: float = 0.0
    size: float = math.inf


@dataclass(frozen=True)
class Pointer:
    """A pointer on the device, whose loop the cap has scaled by `scale`.

    exp(-i turn Jz) undoes what it adds to that scaled loop's ideal phase.
    """

    pulses: tuple[Pulse, ...]
    phase: float
    threshold: float
    turn: float = 0.0
    scale: float = 1.0


def pointer_size(environment: Environment, cost: Callable[[Real], Real | float]) -> float:
    """The size with the least sum of misreading and `cost`, the error of making it."""
    noise = environment.noise
    seen = noise.homodyne_efficiency * math.exp(-noise.loss * environment.device.readout_time)
    sizes = _SIZES * math.sqrt(1 / max(seen, 1e-12) + 2 * noise.thermal_photons)
    return float(sizes[np.argmin(_MISREADS + cost(sizes))])


def _loss(environment: Environment) -> float:
    noise = environment.noise
    return noise.loss * (1 + 2 * noise.thermal_photons) / abs(environment.device.chi)


def _brightest(setting: Setting) -> float:
    return math.sqrt(setting.environment.device.max_photons * HEADROOM)


def weight_probe(setting: Setting, qubits: int, g: int, size: float | None = None) -> Probe:
    """Weights 0 mod g read low, and weights 1 mod g high."""
    angle, reach = math.tau / g, math.sqrt(8) * math.sin(math.pi / g)
    if size is None:
        # A photon lost on the way turns the register by a random angle, which mostly spoils it.
        price = 0.6 * _loss(setting.environment) * angle
        size = pointer_size(setting.environment, lambda size: price * (size / reach) ** 2)
    alpha = min(size / reach, _brightest(setting))
    kick = cmath.rect(alpha, math.pi / 2 + angle * (1 - qubits) / 2)
    return Probe(Loop((kick, 0), (angle,)), 0.0, alpha * reach)


def pair_probe(
    setting: Setting, qubits: int, low: float, high: float, size: float | None = None
) -> Probe:
    """m = ±low reads low and m = ±high reads high, and neither tells m from -m.

    The mode ends at 2α(cos θm - c), with c half-way between the two cosines.
    """
    brightest, outer = _brightest(setting), max(low, high)
    if size is None:
        dimmed = max(gate_photons(setting.environment, qubits), _FEWEST_FOR_A_PAIR)
        brightest = min(brightest, math.sqrt(dimmed * HEADROOM))
        growth = math.sqrt(2) * brightest * abs(high**2 - low**2)
        spin, loss = 3 * setting.spin_decay(qubits), _loss(setting.environment)

        def cost(size: Real) -> Real:
            angle = np.sqrt(size / growth)
            return np.asarray(angle * (spin + loss * (brightest * angle * outer) ** 2))

        size = pointer_size(setting.environment, cost)
    angles = np.geomspace(min(0.1 / brightest / outer, 0.1), math.pi, 256)
    centres = (np.cos(angles * low) + np.cos(angles * high)) / 2
    gaps = np.cos(angles * high) - np.cos(angles * low)
    turns = np.exp(1j * angles[:, None] * projections(qubits + 1))
    legs = np.maximum(
        np.abs(turns - 2 * centres[:, None]), 2 * np.abs(turns.real - centres[:, None])
    )
    reaches = math.sqrt(8) * np.abs(gaps) * brightest / np.maximum(legs.max(axis=1), 1)
    size = min(size, float(reaches.max()))
    first = int(np.argmax(reaches >= size))
    alpha, angle = float(size / math.sqrt(8) / gaps[first]), float(angles[first])
    kicks = (alpha, -2 * alpha * float(centres[first]), alpha, 0)
    return Probe(Loop(kicks, (angle, angle, -angle)), 0.0, size)


def _sign_reach(photons: float, j: float, edge: float) -> tuple[float, float]:
    """The longest useful angle of a sign pointer, and its size there."""
    angle = math.pi / (j + edge)
    return angle, math.sqrt(8 * photons * HEADROOM) * math.sin(angle * edge)


def readable_edge(photons: float, j: float) -> float:
    """The smallest |m| whose sign the cap lets a pointer read clearly, with room to spare."""
    wanted = min(1.5 * CLEAR_SIZE, 0.98 * _sign_reach(photons, j, j)[1])
    edges = [float(m) for m in projections(round(2 * j) + 1) if m > 0]
    return next(edge for edge in edges if _sign_reach(photons, j, edge)[1] >= wanted)


def sign_probe(
    setting: Setting, j: float, edge: float, waiting: int, size: float | None = None
) -> Probe:
    """m ≤ -edge reads low and m ≥ edge high, while another register of `waiting` qubits decays."""
    alpha = _brightest(setting)
    if size is None:
        price = setting.spin_decay(waiting) / (math.sqrt(8) * alpha * edge)
        size = pointer_size(setting.environment, lambda size: price * size)
    size = min(size, _sign_reach(setting.environment.device.max_photons, j, edge)[1])
    angle = math.asin(min(size / (math.sqrt(8) * alpha), 1.0)) / edge
    return Probe(Loop((1j * alpha, 0), (angle,)), 0.0, size)


def for_device(probe: Probe, setting: Setting) -> Loop:
    """The probe's loop, mirrored if chi is negative so that it needs no more flips."""
    return probe.loop.mirrored() if setting.environment.device.chi < 0 else probe.loop


def lower_pointer(loop: Loop, threshold: float, setting: Setting, qubits: int) -> Pointer:
    """The pulses up to the homodyne, on the data register."""
    device, noise = setting.environment.device, setting.environment.noise
    excursion = lower(loop, setting, qubits)
    excursion.face(flipped=False)
    excursion.wait(device.readout_time)
    echo = Excursion(setting)
    if setting.echo:
        echo.face(excursion.imbalance > 0)
        echo.wait(abs(excursion.imbalance))
        echo.face(flipped=False)
    drift = device.qubit_detuning * (excursion.imbalance + echo.imbalance)
    return Pointer(
        (*echo.pulses, *excursion.pulses),
        cmath.phase(excursion.frame),
        threshold * excursion.size * abs(excursion.frame) * math.sqrt(noise.homodyne_efficiency),
        -excursion.light_shift - drift,
        excursion.size,
    )
