"""Pulses as the samples that a waveform generator plays."""

import cmath
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from gpg.arrays import Real
from gpg.config.waveform_table import COLUMNS, DRIVES, WAVEFORM_VERSION
from gpg.errors import InputError
from gpg.model.device import Device
from gpg.model.envelopes import ENVELOPES
from gpg.model.pulses import Couple, Delete, Displace, Homodyne, Insert, Pulse, Reset, Rotate, names

# About 1 GB of CSV.
MAX_SAMPLES = 20_000_000
# An edge this close to the grid, in samples, is on it.
_ROUNDING = 1e-6
# With fewer samples a pulse loses its shape, and much of it is averaged with its neighbours.
_FEWEST_SAMPLES = 4


def check_sampling(segments: Iterable[Sequence[Pulse]], rate: float) -> None:
    """Refuses pulses that cannot be sampled at this rate."""
    if not 0 < rate < math.inf:
        raise InputError(f"sample rate: must be positive and finite, not {rate:g}")
    pulses = [pulse for segment in segments for pulse in segment]
    for kind, key in ((Displace, "displacement_time"), (Rotate, "rotation_time")):
        durations = [pulse.duration for pulse in pulses if isinstance(pulse, kind)]
        if durations and not max(durations):
            raise InputError(f"device.{key}: is 0, and an instant pulse has no waveform; set it")
        if durations and max(durations) * rate < 1 - _ROUNDING:
            raise InputError(
                f"sample rate: {rate:g} gives a pulse of device.{key} less than one sample; "
                f"it needs at least {1 / max(durations):.3g}"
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


def _levels(pulse: Pulse) -> dict[str, float]:
    """Means over the pulse. H = (I + iQ) a† + h.c. for the mode, and I Jx + Q Jy for a register."""
    levels: dict[str, float] = {}
    if isinstance(pulse, Displace):
        drive = 1j * pulse.amplitude / pulse.duration
        levels |= {"mode_i": drive.real, "mode_q": drive.imag}
    if isinstance(pulse, Displace | Rotate | Couple):
        for register in (name for name in ("data", "ancilla") if names(pulse.register, name)):
            if isinstance(pulse, Rotate):
                drive = cmath.rect(pulse.angle / pulse.duration, pulse.phase)
                levels |= {f"{register}_i": drive.real, f"{register}_q": drive.imag}
            if isinstance(pulse, Couple) or pulse.coupled:
                levels[f"{register}_coupler"] = 1.0
    return levels


def sample(pulses: Sequence[Pulse], rate: float, device: Device) -> dict[str, Real]:
    """Each channel, and the `time` at which each sample starts.

    A sample is the mean over its interval, so a pulse keeps its area wherever its edges fall.
    `readout` and `reset` are 1 on every sample that their window touches. The window is the
    device's readout or reset time before the event, whatever echo is played meanwhile.
    """
    times = np.cumsum([0.0, *(pulse.duration for pulse in pulses)])
    edges = [_on_grid(time * rate) for time in times.tolist()]
    count = max(1, math.ceil(edges[-1]))
    channels = {name: np.zeros(count) for name in COLUMNS[1:]}
    for index, pulse in enumerate(pulses):
        start, stop = edges[index : index + 2]
        if isinstance(pulse, Homodyne | Reset):
            reads = isinstance(pulse, Homodyne)
            window = (device.readout_time if reads else device.reset_time) * rate
            first, last = math.floor(_on_grid(max(0, stop - window))), max(1, math.ceil(stop))
            channels["readout" if reads else "reset"][min(first, last - 1) : last] = 1
        elif isinstance(pulse, Insert | Delete):
            marker = channels["insertion" if isinstance(pulse, Insert) else "deletion"]
            marker[min(math.floor(start), count - 1)] = 1
        elif pulse.duration:
            touched = slice(math.floor(start), math.ceil(stop))
            played = np.arange(touched.start, touched.stop + 1).clip(start, stop) - start
            envelope, length = ENVELOPES[getattr(pulse, "shape", "square")], stop - start or 1.0
            areas = length * np.diff(envelope.area(played / length))
            for name, level in _levels(pulse).items():
                channels[name][touched] += level * (areas if name in DRIVES else np.diff(played))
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
