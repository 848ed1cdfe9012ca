"""A waveform file as pulses: the CSV or NPZ of an export, a spreadsheet or an oscilloscope."""

import math
import zipfile
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from gpg.arrays import Complex, Real
from gpg.config.units import Dimension, Quantity
from gpg.config.waveform_csv import read_csv
from gpg.config.waveform_npz import read_npz
from gpg.config.waveform_table import (
    CHI_UNITS,
    COLUMNS,
    COUNT_MARKERS,
    DRAGS,
    DRIVES,
    ERROR_MARKERS,
    SWITCHES,
    VOLTS,
    Table,
    unit_size,
)
from gpg.config.waveform_times import even_step
from gpg.errors import InputError
from gpg.model.pulses import Drive, Pulse, Register, Reset

# Two statements of one step or unit agree to within this fraction.
_AGREEMENT = 1e-4


def _unit_factor(table: Table, name: str, dimension: Dimension, chi: float) -> float:
    """The factor that takes a column's numbers into the schedule's system."""
    place = f"{table.path}: {name}"
    if (unit := table.units.get(name)) is None:
        _refuse_mentioned_unit(table, name, dimension)
        return 1.0
    if unit.lower() in CHI_UNITS and abs(chi) == 1:
        return 1.0
    if CHI_UNITS.get(unit.lower()) == dimension:
        if not chi:
            raise InputError(f"{place}: is in {unit}, but device.chi is 0")
        return 1 / abs(chi) if dimension == "time" else abs(chi)
    if (size := unit_size(unit, dimension)) is None:
        advice = "" if name == "time" else "; write MHz or the like, or give the pulse a `scale`"
        raise InputError(f"{place}: {unit} is not a {dimension}{advice}")
    if isinstance(size, Quantity) and not table.has_units and float(size) != 1:
        raise InputError(f"{place}: is in {unit}, but the schedule has no units")
    return float(size)


def _refuse_mentioned_unit(table: Table, name: str, dimension: Dimension) -> None:
    """Bare numbers are not taken for SI where a comment says that they are something else."""
    for line, word in table.mentioned_units if table.has_units else ():
        size = unit_size(word, dimension)
        if isinstance(size, Quantity) and float(size) != 1 and (dimension != "time" or size < 1):
            raise InputError(
                f"{table.path}:{line}: speaks of {word}, but {name} has no unit; "
                f"write its unit in its heading, as in `{name} ({word})`"
            )


def _check_scale(table: Table, driven: list[str], scale: float, chi: float) -> None:
    """One `scale` needs one linear unit, and must not contradict it."""
    units = {name: table.units[name] for name in driven if name in table.units}
    for name, unit in units.items():
        if unit.lower().startswith("db"):
            raise InputError(f"{table.path}: {name}: is in {unit}, but `scale` needs amplitudes")
        is_frequency = unit.lower() in CHI_UNITS or unit_size(unit, "frequency")
        if is_frequency and table.has_units:
            factor = _unit_factor(table, name, "frequency", chi)
            if not math.isclose(factor, scale, rel_tol=_AGREEMENT):
                cause = f"is in {unit}, but `scale` says otherwise; leave one of them out"
                raise InputError(f"{table.path}: {name}: {cause}")

    def spelling(unit: str) -> str:
        return f"{volts[1]}V" if (volts := VOLTS.fullmatch(unit)) else unit

    for (one, first), (other, second) in pairwise(units.items()):
        if spelling(first) != spelling(second):
            raise InputError(
                f"{table.path}: {other}: is in {second}, but {one} is in {first}; "
                "one `scale` needs the same unit in every drive"
            )


def _drives(table: Table, count: int, scale: float | None, chi: float) -> Real:
    """The drives in the schedule's system. Axes: entry of DRIVES, sample.

    DRAG's share is taken out, because on two levels it would be an error.
    """
    driven = [name for name in (*DRIVES, *DRAGS) if np.any(table.columns.get(name, 0))]
    if scale:
        _check_scale(table, driven, scale, chi)
    drives = np.zeros((len(DRIVES), count))
    for name in driven:
        factor = scale or _unit_factor(table, name, "frequency", chi)
        whole = name.replace("_drag", "")
        if whole not in table.columns:
            raise InputError(f"{table.path}: {name}: is a share of {whole}, which is missing")
        drives[DRIVES.index(whole)] += table.columns[name] * (factor if name == whole else -factor)
    return drives


def _switch(table: Table, name: str, count: int) -> Real:
    """A coupler's or a marker's samples, from 0 to 1."""
    unit = table.units.get(name, "")
    if any(isinstance(unit_size(unit, kind), Quantity) for kind in ("time", "frequency")):
        raise InputError(f"{table.path}: {name}: is in {unit}, but must be a number from 0 to 1")
    values = (table.columns.get(name, np.zeros(count)) * (unit_size(unit, "fraction") or 1)).round(
        9
    )
    for row in np.flatnonzero((values < 0) | (values > 1))[:1]:
        raise table.error(name, int(row), f"must be 0 to 1, not {values[row]:g}")
    return values


def _time_step(table: Table, count: int, duration: float | None, chi: float) -> float:
    """The step of the times, with which a `sample_rate` and a `duration` must agree."""
    step = table.step if table.step and 0 < table.step < np.inf else None
    rounding = 0.0
    if count > 1 and "time" in table.columns:
        factor = _unit_factor(table, "time", "time", chi)
        of_rate, (step, rounding) = step, (value * factor for value in even_step(table))
        if of_rate and abs(of_rate - step) > _AGREEMENT * step + rounding:
            cause = f"its times have the step {step:.6g}, but its sample_rate gives {of_rate:.6g}"
            raise InputError(f"{table.path}: {cause}")
    if step is None:
        if duration is None:
            raise InputError(f"{table.path}: has no times to give a step, so give a `duration`")
        return duration / count
    if duration is None or abs(duration - count * step) <= _AGREEMENT * duration:
        return step
    if abs(duration - count * step) > count * rounding:
        raise InputError(
            f"{table.path}: lasts {count * step:.6g}, but `duration` is {duration:.6g}"
        )
    return duration / count


def _check_error_markers(table: Table, count: int, follows_error: bool) -> None:
    """A file does not say what is inserted, so the schedule must hold the pulse itself."""
    for name, op in zip(ERROR_MARKERS, ("insert", "delete"), strict=True):
        marked = np.flatnonzero(_switch(table, name, count))
        if marked.any():
            cause = f"is marked within the file; cut the file here, and put `op: {op}` in between"
            raise table.error(name, int(marked[marked > 0][0]), cause)
        if marked.size and not follows_error:
            table.warn(f"{table.path}: marks the {name} at its start, but follows no `op: {op}`")


def _samples_before_the_port(table: Table, count: int) -> int:
    """A count or an open port must end the file, since the schedule holds the reading itself.

    A homodyne takes the time for which its port is open, so those samples are not played.
    """
    for name in (*COUNT_MARKERS, "port"):
        marked = _switch(table, name, count) > 0
        for row in np.flatnonzero(marked[:-1] & ~marked[1:])[:1]:
            op = "homodyne" if name == "port" else "count"
            cause = f"ends within the file; cut the file here, and put `op: {op}` in between"
            raise table.error(name, int(row), cause)
    return count - int((_switch(table, "port", count) > 0.5).sum())


def _handovers(lanes: Complex) -> set[int]:
    """Where the mode and the registers take turns. Axes of `lanes`: entry of LANES, sample.

    The quickest engine plays a drive only if it is on one of the two.
    """
    on_mode, on_registers = lanes[0] != 0, lanes[1:].any(axis=0)
    if (on_mode & on_registers).any():
        return set()
    driven = np.flatnonzero(on_mode | on_registers)
    return set(driven[1:][np.diff(on_mode[driven])].tolist())


def _stretches(couplers: Real, ends: set[int]) -> Iterator[tuple[float, float, tuple[bool, ...]]]:
    """Start and stop in samples, and which couplers are on. Axes of `couplers`: register, sample.

    A fraction is the share of its sample for which a coupler is on, next to the neighbours that
    are on. A stretch is whole samples, or part of one.
    """
    padded = np.pad(couplers, ((0, 0), (1, 1)))
    split = np.flatnonzero((couplers % 1).any(axis=0))
    changes = np.flatnonzero(np.diff(couplers).any(axis=0)) + 1
    cuts = {0, couplers.shape[1], *ends, *np.concatenate([changes, split, split + 1]).tolist()}
    for start, stop in pairwise(sorted(cuts)):
        before, share, after = padded[:, start : start + 3].T
        if not (share % 1).any():
            yield start, stop, tuple(share == 1)
            continue
        first = share * (1 + np.sign(before - after)) / 2
        last = 1 - (share - first)
        for low, high in pairwise(sorted({0.0, 1.0, *first, *last})):
            if high - low > 1e-9:
                middle = (low + high) / 2
                yield start + low, start + high, tuple((middle < first) | (middle > last))


def read_waveform(
    table: Table,
    *,
    chi: float,
    duration: float | None,
    scale: float | None,
    coupled: tuple[bool, bool],
    follows_error: bool,
) -> list[Pulse]:
    """A drive for each stretch of constant coupling, and a reset where a marker falls.

    The empty `table` names the file. A readout that ends the file is left to the schedule's next
    pulse, which has its window. `coupled` registers are so throughout.
    """
    (read_npz if zipfile.is_zipfile(table.path) else read_csv)(table)
    if not table.columns.keys() - {"time"}:
        raise InputError(f"{table.path}: has no drive; expected one of {', '.join(COLUMNS[1:])}")
    count = len(next(iter(table.columns.values())))
    step, drives = _time_step(table, count, duration, chi), _drives(table, count, scale, chi)
    switches = np.array([_switch(table, name, count) for name in SWITCHES])
    _check_error_markers(table, count, follows_error)
    marked = switches[2:] > 0.5
    resets = set((np.flatnonzero((marked[:, :-1] & ~marked[:, 1:]).any(axis=0)) + 1).tolist())
    resets |= {count} if marked[1, -1] else set()
    lanes, pulses = drives[::2] + 1j * drives[1::2], list[Pulse]()
    played = _samples_before_the_port(table, count)
    couplers = np.maximum(switches[:2, :played], np.array(coupled)[:, None])
    resets = {end for end in resets if end <= played}
    for start, stop, (on_data, on_ancilla) in _stretches(
        couplers, resets | _handovers(lanes[:, :played])
    ):
        samples = lanes[:, int(start) : max(int(start) + 1, int(stop))]
        mode, data, ancilla = (tuple(lane.tolist()) if lane.any() else () for lane in samples)
        register: Register = ("both" if on_data else "ancilla") if on_ancilla else "data"
        length = float(stop - start) * step
        pulses.append(Drive(length, mode, data, ancilla, bool(on_data or on_ancilla), register))
        pulses += [Reset()] * bool(stop in resets)
    return pulses
