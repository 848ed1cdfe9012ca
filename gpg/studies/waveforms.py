"""Pulses as the samples that an arbitrary waveform generator plays."""

import cmath
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from gpg.arrays import Real
from gpg.config.waveform import DRIVES, FORMAT_VERSION, SWITCHES
from gpg.errors import InputError
from gpg.model.device import Coupling
from gpg.model.envelopes import ENVELOPES
from gpg.model.pulses import Couple, Displace, Homodyne, Pulse, Reset, Rotate, Wait, names

# About 1 GB of CSV.
MAX_SAMPLES = 20_000_000
# An edge this close to the grid, in samples, is on it.
_ROUNDING = 1e-6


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


def sample(
    pulses: Sequence[Pulse], rate: float, coupling: Coupling = "switched"
) -> dict[str, Real]:
    """Each channel, and the `time` at which each sample starts.

    A sample is the mean over its interval, so a pulse keeps its area wherever its edges fall.
    `readout` and `reset` are 1 on every sample that their window touches.
    """
    edges = np.cumsum([0.0, *(pulse.duration for pulse in pulses)]) * rate
    edges = np.where(np.abs(edges - edges.round()) < _ROUNDING, edges.round(), edges)
    count = max(1, math.ceil(edges[-1]))
    channels = {name: np.zeros(count) for name in (*DRIVES, *SWITCHES)}
    for index, pulse in enumerate(pulses):
        start, stop = edges[index : index + 2]
        if isinstance(pulse, Homodyne | Reset):
            # A readout or reset takes the time of the wait before it.
            if index and isinstance(pulses[index - 1], Wait):
                start = edges[index - 1]
            last = max(1, math.ceil(stop))
            marker = channels["readout" if isinstance(pulse, Homodyne) else "reset"]
            marker[min(math.floor(start), last - 1) : last] = 1
        elif pulse.duration:
            touched = slice(math.floor(start), math.ceil(stop))
            played = np.arange(touched.start, touched.stop + 1).clip(start, stop) - start
            envelope, length = ENVELOPES[getattr(pulse, "shape", "square")], stop - start or 1.0
            areas = length * np.diff(envelope.area(played / length))
            for name, level in _levels(pulse).items():
                channels[name][touched] += level * (areas if name in DRIVES else np.diff(played))
    if coupling == "fixed":
        channels["data_coupler"][:] = channels["ancilla_coupler"][:] = 1
    return {"time": np.arange(count, dtype=float) / rate, **channels}


def write_waveform(stem: Path, pulses: Sequence[Pulse], rate: float, coupling: Coupling) -> None:
    """Writes `stem`.csv and `stem`.npz."""
    columns = sample(pulses, rate, coupling)
    table = np.column_stack(list(columns.values())) + 0.0
    header = ",".join(columns)
    np.savetxt(stem.with_suffix(".csv"), table, "%.12g", ",", header=header, comments="")
    scalars = {"format_version": np.array(FORMAT_VERSION), "sample_rate": np.array(rate)}
    np.savez_compressed(stem.with_suffix(".npz"), **scalars, **columns)  # type: ignore[arg-type]
