"""Pulses as the samples that a waveform generator plays."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from gpg.arrays import Complex, Real
from gpg.config.waveform_table import COLUMNS, DRAGS, LANES, WAVEFORM_VERSION
from gpg.errors import InputError
from gpg.model.device import Device
from gpg.model.envelopes import ENVELOPES
from gpg.model.pulses import (
    REGISTERS,
    Count,
    Couple,
    Delete,
    Displace,
    Drive,
    Homodyne,
    Insert,
    Pulse,
    Reset,
    Rotate,
    names,
)
from gpg.model.third_level import drag_angles, samples_for

# About 1 GB of CSV.
MAX_SAMPLES = 20_000_000
# An edge this close to the grid, in samples, is on it.
_ROUNDING = 1e-6
# With fewer samples a pulse loses its shape, and much of it is averaged with its neighbours.
_FEWEST_SAMPLES = 4


def is_instant_drive(pulse: Pulse) -> bool:
    """Whether the pulse rotates or displaces in no time, which no waveform can show."""
    if isinstance(pulse, Displace | Rotate) and not pulse.duration:
        return bool(pulse.angle if isinstance(pulse, Rotate) else pulse.amplitude)
    return False


def check_sampling(segments: Iterable[Sequence[Pulse]], rate: float) -> None:
    """Refuses pulses that cannot be sampled at this rate."""
    if not 0 < rate < math.inf:
        raise InputError(f"sample rate: must be positive and finite, not {rate:g}")
    pulses = [pulse for segment in segments for pulse in segment]
    for kind, noun in ((Displace, "displacement"), (Rotate, "rotation")):
        alike = [pulse for pulse in pulses if isinstance(pulse, kind)]
        longest = max((pulse.duration for pulse in alike), default=0.0)
        if not longest and any(map(is_instant_drive, alike)):
            cause = f"is 0, so a {noun} takes no time, and an instant pulse has no waveform; set it"
            raise InputError(f"device.{noun}_time: {cause}")
        if 0 < longest * rate < 1 - _ROUNDING:
            raise InputError(
                f"sample rate: {rate:g} gives the longest {noun} less than one sample; "
                f"it needs at least {1 / longest:.3g}"
            )
    samples = sum(pulse.duration for pulse in pulses) * rate
    if samples > MAX_SAMPLES:
        raise InputError(
            f"sample rate: {rate:g} gives {samples:.3g} samples, over the limit of {MAX_SAMPLES:,}"
        )


def sampling_warnings(
    segments: Iterable[Sequence[Pulse]], rate: float, has_units: bool
) -> Iterator[str]:
    """Says where the rate is too low. A small rotation is shorter than `device.rotation_time`."""
    pulses = [pulse for segment in segments for pulse in segment if pulse.duration]
    for kind, noun in ((Displace, "displacement"), (Rotate, "rotation")):
        durations = [pulse.duration for pulse in pulses if isinstance(pulse, kind)]
        if short := [time for time in durations if time * rate < _FEWEST_SAMPLES - _ROUNDING]:
            shortest, needed = min(short), _FEWEST_SAMPLES / min(short)
            lasts = f"{shortest * 1e9:.3g} ns" if has_units else f"{shortest:.3g}"
            # One percent more, so that three digits do not round it down.
            enough = f"{needed * 1.01e-9:.3g} GS/s" if has_units else f"{needed * 1.01:.3g}"
            yield (
                f"the sample rate is too low for {len(short)} of the {len(durations)} {noun}s, "
                f"which get fewer than {_FEWEST_SAMPLES} samples and so lose their shape. "
                f"The shortest lasts {lasts}, and needs {enough}"
            )


def _on_grid(position: float) -> float:
    return round(position) if abs(position - round(position)) < _ROUNDING else position


def _step_areas(angles: Complex, x: Real) -> Complex:
    """The area of equally long steps, each with one of these areas, between the fractions x."""
    edges, areas = np.linspace(0, 1, len(angles) + 1), np.append(0, angles.cumsum())
    return np.asarray(np.diff(np.interp(x, edges, areas)), dtype=complex)


def _drive_areas(pulse: Pulse, x: Real, rate: float, device: Device) -> dict[str, Complex]:
    """∫ (I + iQ) dt on each line, between the fractions x of the pulse.

    H = (I + iQ) a† + h.c. for the mode, and I Jx + Q Jy for a register.
    """
    if isinstance(pulse, Drive):
        lanes = {lane: np.array(getattr(pulse, lane), dtype=complex) for lane in LANES}
        return {
            lane: _step_areas(samples * pulse.duration / len(samples), x)
            for lane, samples in lanes.items()
            if len(samples)
        }
    if not isinstance(pulse, Displace | Rotate):
        return {}
    shares = np.diff(ENVELOPES[pulse.shape].area(x))
    if isinstance(pulse, Displace):
        return {"mode": 1j * pulse.amplitude * shares + 0j}
    by_suffix = {"": cmath.rect(pulse.angle, pulse.phase) * shares + 0j}
    if device.anharmonicity:
        samples = samples_for(pulse, 1 / rate, device.anharmonicity)
        drag = _step_areas(drag_angles(pulse, samples, device.anharmonicity), x)
        by_suffix = {"": by_suffix[""] + drag, "_drag": drag}
    driven = (register for register in REGISTERS if names(pulse.register, register))
    return {name + suffix: areas for name in driven for suffix, areas in by_suffix.items()}


def switched_on(pulse: Pulse) -> list[str]:
    """The couplers, or the port, that are on throughout the pulse."""
    if isinstance(pulse, Homodyne):
        return ["port"] if pulse.port else []
    if isinstance(pulse, Couple) or (
        isinstance(pulse, Displace | Rotate | Drive) and pulse.coupled
    ):
        return [f"{register}_coupler" for register in REGISTERS if names(pulse.register, register)]
    return []


def marked_window(pulse: Homodyne | Count | Reset, device: Device) -> tuple[str, float]:
    """The pulse's marker, and for how long before the pulse's end it is 1."""
    if isinstance(pulse, Reset):
        return "reset", device.reset_time
    if isinstance(pulse, Count):
        return f"{pulse.register}_count", device.readout_time
    return "readout", pulse.duration or device.readout_time


def sample(pulses: Sequence[Pulse], rate: float, device: Device) -> dict[str, Real]:
    """Each channel, and the `time` at which each sample starts.

    A sample is the mean over its interval, so a pulse keeps its area wherever its edges fall.
    The marker of a reading or a reset is 1 on every sample that its window touches. The window is
    the device's readout or reset time before the event, whatever echo is played meanwhile.
    """
    times = np.cumsum([0.0, *(pulse.duration for pulse in pulses)])
    edges = [_on_grid(time * rate) for time in times.tolist()]
    count = max(1, math.ceil(edges[-1]))
    channels: dict[str, Real] = defaultdict(lambda: np.zeros(count))
    channels |= {name: np.zeros(count) for name in COLUMNS[1:] + DRAGS * bool(device.anharmonicity)}
    for pulse, start, stop in zip(pulses, edges, edges[1:], strict=False):
        if isinstance(pulse, Homodyne | Count | Reset):
            name, window = marked_window(pulse, device)
            first, last = (
                math.floor(_on_grid(max(0, stop - window * rate))),
                max(1, math.ceil(stop)),
            )
            channels[name][min(first, last - 1) : last] = 1
        elif isinstance(pulse, Insert | Delete):
            marker = channels["insertion" if isinstance(pulse, Insert) else "deletion"]
            marker[min(math.floor(start), count - 1)] = 1
        if stop > start:
            touched = slice(math.floor(start), math.ceil(stop))
            played = np.arange(touched.start, touched.stop + 1).clip(start, stop) - start
            for line, areas in _drive_areas(pulse, played / (stop - start), rate, device).items():
                channels[f"{line}_i"][touched] += rate * areas.real
                channels[f"{line}_q"][touched] += rate * areas.imag
            for name in switched_on(pulse):
                channels[name][touched] += np.diff(played)
    if device.coupling == "fixed":
        channels["data_coupler"][:] = channels["ancilla_coupler"][:] = 1
    return {"time": np.arange(count, dtype=float) / rate, **channels}


def write_waveform(stem: Path, pulses: Sequence[Pulse], rate: float, device: Device) -> None:
    """Writes `stem`.csv and `stem`.npz."""
    columns = sample(pulses, rate, device)
    table = np.column_stack(list(columns.values())) + 0.0
    header = ",".join(columns)
    np.savetxt(stem.with_suffix(".csv"), table, "%.12g", ",", header=header, comments="")
    scalars = {"format_version": np.array(WAVEFORM_VERSION), "sample_rate": np.array(rate)}
    np.savez_compressed(stem.with_suffix(".npz"), **scalars, **columns)  # type: ignore[arg-type]
