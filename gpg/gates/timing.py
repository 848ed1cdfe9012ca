"""How long pulses last under the controller's limits, and the twist that ZZ gives meanwhile."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpg.model.device import Device
from gpg.model.envelopes import ENVELOPES, quadrature
from gpg.model.pulses import Displace, Drive, Pulse, Rotate, Shape, names

# A time within this share of a tick of the clock is on it.
TICK_TOLERANCE = 1e-6
# Over a longer displacement, in 1/chi, the coupling would part the branches too far.
_LONGEST_DISPLACEMENT = 0.25


def nearest_tick(device: Device, time: float) -> float:
    return round(time / device.clock) * device.clock if device.clock else time


def next_tick(device: Device, time: float) -> float:
    """The first time on the clock that is not shorter."""
    return math.ceil(time / device.clock - TICK_TOLERANCE) * device.clock if device.clock else time


def peak_over_mean(shape: Shape) -> float:
    return float(ENVELOPES[shape](0.5))


@lru_cache(maxsize=64)
def playable(device: Device) -> Device:
    """The device with the pulse times and the photon number that its limits allow.

    A displacement lasts long enough for `max_drive` to cross the whole range of amplitudes. Where
    that would take too long, the range shrinks instead.
    """
    displacement = max(device.displacement_time, device.shortest_pulse)
    photons = device.max_photons
    if device.max_drive:
        speed = device.max_drive / peak_over_mean(device.pulse_shape)
        needed = min(2 * math.sqrt(photons) / speed, _LONGEST_DISPLACEMENT / abs(device.chi))
        displacement = max(displacement, needed)
        photons = min(photons, (speed * displacement / 2) ** 2 * (1 + 1e-12))
    return replace(
        device,
        max_photons=photons,
        displacement_time=next_tick(device, displacement),
        rotation_time=next_tick(device, max(device.rotation_time, device.shortest_pulse)),
    )


def rotation_duration(device: Device, angle: float) -> float:
    """A rotation takes its share of the π pulse's time, or else longer and with less amplitude."""
    return next_tick(device, max(device.rotation_time * angle / math.pi, device.shortest_pulse))


def is_on_clock(device: Device, time: float) -> bool:
    return abs(time - nearest_tick(device, time)) <= TICK_TOLERANCE * device.clock


def broken_limits(device: Device, pulse: Pulse) -> Iterator[str]:
    """The keys of the controller's limits that this pulse does not keep to."""
    if not is_on_clock(device, pulse.duration):
        yield "clock"
    is_driven = isinstance(pulse, Displace | Rotate | Drive)
    if is_driven and pulse.duration < device.shortest_pulse * (1 - TICK_TOLERANCE):
        yield "shortest_pulse"
    area = 0.0
    if isinstance(pulse, Displace):
        area = abs(pulse.amplitude) * peak_over_mean(pulse.shape)
    elif isinstance(pulse, Drive):
        area = max(map(abs, pulse.mode), default=0.0) * pulse.duration
    if device.max_drive and area > device.max_drive * pulse.duration * (1 + TICK_TOLERANCE):
        yield "max_drive"


@lru_cache(maxsize=1024)
def _share_of_zz(angle: float, shape: Shape) -> float:
    """The share of Jz² that is left while a register turns, as a mean of its two ends.

    The overlap of two squared spin components at the angle a is the Legendre polynomial P₂(cos a).
    """
    x, weights = quadrature(2 * abs(angle) + ENVELOPES[shape].radians)
    overlaps = 1.5 * np.cos(angle * np.append(ENVELOPES[shape].area(x), 1.0)) ** 2 - 0.5
    return float(2 * (weights @ overlaps[:-1]) / (1 + overlaps[-1]))


def zz_twist(device: Device, pulses: Iterable[Pulse], register: str) -> float:
    """The κ of the exp(-iκ Jz²) that ZZ gives a register which these pulses at most flip."""
    time = 0.0
    for pulse in pulses if device.zz else ():
        if isinstance(pulse, Rotate) and names(pulse.register, register):
            time += pulse.duration * _share_of_zz(pulse.angle, pulse.shape)
        else:
            time += pulse.duration
    return device.zz / 2 * time
