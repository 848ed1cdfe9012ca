"""One path's pulses against time, by channel and by stage."""

import itertools
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpg.model.pulses import Count, Couple, Displace, Drive, Homodyne, Pulse, Reset, Rotate, names
from gpg.plots.style import COLOURS, PAGE_WIDTH, new_figure
from gpg.studies.likeliest_path import LikeliestPath

_STAGE_NAMES = {"weight": "$J_z$ mod $g$", "j": "$J^2$", "space": "$|m|$", "fixup": "fix-up"}
_SECONDS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
# Of the timeline's width.
_SHARE_A_LETTER = 0.0105
_SLIVER = 0.01


def stage_label(stage: str) -> str:
    return " + ".join(_STAGE_NAMES.get(part, part) for part in stage.split("+"))


def unit_of_time(seconds: float) -> tuple[float, str]:
    """The unit that suits this span, in seconds, and the axis's label."""
    unit, name = next((each for each in _SECONDS if each[0] <= seconds), _SECONDS[-1])
    return unit, f"time ({name})"


def timeline_figure(likeliest: LikeliestPath, in_seconds: bool) -> Figure:
    pulses = [pulse for step in likeliest.steps for pulse in step.pulses]
    starts = np.cumsum([0.0, *(pulse.duration for pulse in pulses)])
    unit, label = 1 / abs(likeliest.device.chi), r"time $|\chi| t$"
    if in_seconds:
        unit, label = unit_of_time(starts[-1])
    timed = [(start / unit, p.duration / unit, p) for start, p in zip(starts, pulses, strict=False)]
    registers = ["data", "ancilla"] if likeliest.ancilla_qubits else ["data"]

    figure = new_figure(PAGE_WIDTH, 2.9 + 0.65 * len(registers))
    photons, drive, *spins = figure.subplots(2 + len(registers), sharex=True)
    for branches in likeliest.loops:
        brightest = np.max(np.abs(branches.amplitudes) ** 2, axis=1)
        photons.fill_between(branches.times / unit, brightest, color="#a9cdeb", linewidth=0.4)
        photons.plot(branches.times / unit, brightest, color=COLOURS[0], linewidth=0.5)
        if not branches.complete:
            span = branches.times[-1] / unit, branches.end / unit
            photons.axvspan(*span, fc="none", ec="0.6", hatch="///", lw=0, label="not traced")
    photons.set_ylabel("photons\n(brightest)")
    photons.set_ylim(bottom=0)
    _draw_mode(drive, timed)
    if in_seconds:
        _draw_drives(drive, timed, math.tau * 1e6, r"$|\epsilon|/2\pi$ (MHz)")
    else:
        _draw_drives(drive, timed, abs(likeliest.device.chi), r"$|\epsilon/\chi|$")
    for axes, register in zip(spins, registers, strict=True):
        _draw_register(axes, timed, register, likeliest.device.coupling == "fixed")
    _draw_stages([photons, drive, *spins], likeliest, unit)
    spins[-1].set_xlabel(label)
    entries = {
        name: handle
        for axes in figure.axes
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=6, handlelength=1.5)
    figure.align_ylabels()
    return figure


def _draw_pulses(
    axes: Axes, pulses: list[tuple[float, float, float]], colour: str, label: str
) -> None:
    """Draws each (start, duration, height) as a bar, and as a line in case it is too short."""
    if pulses:
        starts, durations, heights = np.transpose(pulses)
        axes.vlines(starts, 0, heights, color=colour, linewidth=0.7, label=label)
        bars = np.array([[starts, starts, starts + durations, starts + durations]]).T.ravel()
        tops = np.outer(heights, [0, 1, 1, 0]).ravel()
        axes.fill_between(bars, tops, color=colour, linewidth=0)


def _draw_mode(axes: Axes, timed: list[tuple[float, float, Pulse]]) -> None:
    kicks = [(t, d, abs(p.amplitude)) for t, d, p in timed if isinstance(p, Displace)]
    _draw_pulses(axes, kicks, COLOURS[0], "displacement")
    top = 1.15 * max((height for _, _, height in kicks), default=1)
    for kind, marker, size, face in ((Reset, "o", 2.5, "white"), (Homodyne, "v", 5, "k")):
        if times := [start for start, _, pulse in timed if isinstance(pulse, kind)]:
            label = kind.__name__.lower()
            axes.plot(times, [top] * len(times), marker, ms=size, c="k", mfc=face, label=label)
    axes.set_ylim(0, 1.12 * top)
    axes.set_ylabel("mode\n" + r"drive $|\alpha|$")


def _draw_drives(
    axes: Axes, timed: list[tuple[float, float, Pulse]], unit: float, label: str
) -> None:
    """The size of each sampled drive on the mode, in this unit, on a scale of its own."""
    drives = [(t, d, np.abs(p.mode)) for t, d, p in timed if isinstance(p, Drive) and len(p.mode)]
    if not drives:
        return
    scale = axes.twinx()
    for start, duration, sizes in drives:
        edges = np.linspace(start, start + duration, len(sizes) + 1)
        scale.stairs(sizes / unit, edges, fill=True, color=COLOURS[4], label="shaped drive")
    scale.set_ylim(0, 1.3 * (max(sizes.max() for *_, sizes in drives) / unit or 1))
    scale.set_ylabel(label)
    if not any(isinstance(pulse, Displace) for *_, pulse in timed):
        axes.set(yticks=[], ylabel="")
        scale.yaxis.set(ticks_position="left", label_position="left")
        scale.set_ylabel(f"mode drive\n{label}")


def _draw_register(
    axes: Axes, timed: list[tuple[float, float, Pulse]], register: str, fixed: bool
) -> None:
    couplings = [
        (start, duration)
        for start, duration, pulse in timed
        if (
            isinstance(pulse, Couple)
            or (isinstance(pulse, Displace | Rotate | Drive) and pulse.coupled)
        )
        and names(pulse.register, register)
    ]
    if fixed:
        couplings = [(0.0, sum(duration for _, duration, _ in timed))]
    turns = [
        (start, duration, abs(pulse.angle) / math.pi)
        for start, duration, pulse in timed
        if isinstance(pulse, Rotate) and names(pulse.register, register)
    ]
    counts = [t for t, _, p in timed if isinstance(p, Count) and p.register == register]
    if counts:
        axes.plot(counts, [1.05] * len(counts), "s", ms=3.5, color="k", label="count")
    if couplings:
        axes.broken_barh(couplings, (-0.34, 0.26), color=COLOURS[2], lw=0, label="coupling on")
    _draw_pulses(axes, turns, COLOURS[1], "rotation")
    axes.set_yticks([0, 0.5, 1], ["0", "$\\pi/2$", "$\\pi$"])
    axes.set_ylim(-0.42, 1.15 * max([1, *(height for _, _, height in turns)]))
    axes.set_ylabel(f"{register}\nregister")


def _draw_stages(rows: list[Axes], likeliest: LikeliestPath, unit: float) -> None:
    spans, start = [], 0.0
    parts = (part for step in likeliest.steps for part in step.parts or (step,))
    for stage, steps in itertools.groupby(parts, key=lambda step: step.stage):
        end = start + sum(pulse.duration for step in steps for pulse in step.pulses) / unit
        spans.append((stage, start, end))
        start = end
    total = start or 1.0
    shaded = [(low, high) for _, low, high in spans if high > low][1::2]
    for axes in rows:
        for low, high in shaded:
            axes.axvspan(low, high, color="0.92", linewidth=0, zorder=0)
        axes.set_xlim(-0.008 * total, 1.008 * total)
    # The widest stages are named on the lowest line, and a name that would touch one goes higher.
    placed: list[tuple[int, float, float, str]] = []
    for stage, low, high in sorted(spans, key=lambda span: span[1] - span[2]):
        name, centre = stage_label(stage), (low + high) / 2
        if high - low < _SLIVER * total and any(name == other for *_, other in placed):
            continue
        reach = _SHARE_A_LETTER * total * len(name.replace("$", "")) / 2
        taken = {line for line, other, width, _ in placed if abs(other - centre) < width + reach}
        line = next(i for i in itertools.count(int(2 * reach > high - low)) if i not in taken)
        placed.append((line, centre, reach, name))
    # From the top down, so that a name covers the lines that pass it.
    for line, centre, _, name in sorted(placed, reverse=True):
        rows[0].annotate(
            name,
            (centre, 1),
            xycoords=rows[0].get_xaxis_transform(),
            xytext=(0, 4 + 11 * line),
            textcoords="offset points",
            ha="center",
            va="baseline",
            bbox={"facecolor": "white", "linewidth": 0, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "linewidth": 0.5, "shrinkB": 0} if line else None,
        )
