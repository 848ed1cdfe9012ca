"""The one form that every pulse takes before it is simulated."""

import cmath
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import groupby, zip_longest
from typing import NamedTuple, TypeAlias

from gpg.model.device import Device
from gpg.model.envelopes import ENVELOPES, Envelope
from gpg.model.pulses import (
    Count,
    Couple,
    Delete,
    Displace,
    Drive,
    Homodyne,
    Insert,
    Pulse,
    Register,
    Reset,
    Rotate,
    Wait,
)


class Rotation(NamedTuple):
    """exp(-i angle (cos(phase) Jx + sin(phase) Jy))."""

    angle: float
    phase: float


class Segment(NamedTuple):
    """A time of constant couplings, with drives that share one envelope. It may be instant.

    Alone, the drives would give D(displacement) and each register's rotation. `coupling` has each
    register's coupling factor meanwhile.
    """

    duration: float
    displacement: complex = 0j
    rotations: tuple[Rotation | None, Rotation | None] = (None, None)
    coupling: tuple[float, float] = (0.0, 0.0)
    envelope: Envelope = ENVELOPES["square"]

    def couples(self, register: int) -> bool:
        return bool(self.duration and self.coupling[register])

    def part(self, start: float, stop: float) -> "Segment":
        """The stretch between two fractions of the duration."""
        area, envelope = self.envelope.part(start, stop)
        data, ancilla = (r and Rotation(r.angle * area, r.phase) for r in self.rotations)
        return self._replace(
            duration=self.duration * (stop - start),
            displacement=self.displacement * area,
            rotations=(data, ancilla),
            envelope=envelope,
        )


# What is not a segment changes the number of qubits, counts them, or ends an excursion of the mode.
Operation: TypeAlias = Segment | Insert | Delete | Count | Homodyne | Reset


def lower(pulses: Iterable[Pulse], device: Device) -> tuple[Operation, ...]:
    on, off = device.coupling_factor(True), device.coupling_factor(False)
    couplings: dict[Register | None, tuple[float, float]] = {
        None: (off, off),
        "data": (on, off),
        "ancilla": (off, on),
        "both": (on, on),
    }
    still = (None, None)
    operations: list[Operation] = []
    for pulse in pulses:
        if isinstance(pulse, Displace):
            coupling = couplings[pulse.register if pulse.coupled else None]
            envelope = ENVELOPES[pulse.shape]
            segment = Segment(pulse.duration, pulse.amplitude, still, coupling, envelope)
        elif isinstance(pulse, Rotate):
            coupling = couplings[pulse.register if pulse.coupled else None]
            rotation = Rotation(pulse.angle, pulse.phase)
            rotations = (
                None if pulse.register == "ancilla" else rotation,
                None if pulse.register == "data" else rotation,
            )
            segment = Segment(pulse.duration, 0j, rotations, coupling, ENVELOPES[pulse.shape])
        elif isinstance(pulse, Couple):
            segment = Segment(pulse.duration, 0j, still, couplings[pulse.register])
        elif isinstance(pulse, Wait):
            segment = waiting(pulse.duration, device)
        elif isinstance(pulse, Drive):
            is_short = max(map(len, (pulse.mode, pulse.data, pulse.ancilla))) <= _MOST_REMEMBERED
            coupling = couplings[pulse.register if pulse.coupled else None]
            operations += (_remembered_samples if is_short else _samples)(pulse, coupling)
            continue
        elif isinstance(pulse, Homodyne) and pulse.duration and not pulse.port:
            operations += waiting(pulse.duration, device), replace(pulse, duration=0.0)
            continue
        else:
            operations.append(pulse)
            continue
        operations.append(segment)
    return tuple(operations)


def waiting(duration: float, device: Device) -> Segment:
    """A time without drives, in which the coupling is off if it can be switched."""
    off = device.coupling_factor(False)
    return Segment(duration, coupling=(off, off))


def _samples(drive: Drive, coupling: tuple[float, float]) -> tuple[Segment, ...]:
    """A segment for each run of equal samples."""
    samples = list(zip_longest(drive.mode, drive.data, drive.ancilla, fillvalue=0j)) or [(0j,) * 3]
    segments = []
    for (mode, data, ancilla), run in groupby(samples):
        time = drive.duration * len([*run]) / len(samples)
        rotations = _sample_rotation(data, time), _sample_rotation(ancilla, time)
        segments.append(Segment(time, -1j * mode * time, rotations, coupling))
    return tuple(segments)


# A tree's drives are lowered many times. A waveform file's may be too long to keep.
_remembered_samples = lru_cache(maxsize=256)(_samples)
_MOST_REMEMBERED = 1000


def _sample_rotation(rate: complex, time: float) -> Rotation | None:
    return Rotation(abs(rate) * time, cmath.phase(rate)) if rate else None


def segments_of(pulses: Iterable[Pulse], device: Device) -> list[Segment]:
    """The segments of pulses within one excursion, without its reset or homodyne."""
    return [operation for operation in lower(pulses, device) if isinstance(operation, Segment)]
