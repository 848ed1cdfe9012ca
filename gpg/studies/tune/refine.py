"""Adjusts a few numbers on the real simulator, for what the surrogate leaves out."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from gpg.arrays import Real
from gpg.gates.circuit import ANGLE, AREA, TURN
from gpg.gates.pointers import CLEAR_SIZE
from gpg.protocol.design import Design
from gpg.protocol.experiment import Experiment
from gpg.studies.tune.judge import Judge, Pulses

# Gives the pulses with one number moved by so many steps.
Knob: TypeAlias = Callable[[Pulses, float], Pulses]
_ROUNDS_TRIED = (1, 2, 3, 6, 9, 12, 15, 30, 45, 60, 90)
_FARTHEST = 4


def refinements(judge: Judge, experiment: Experiment, searched: Design) -> Iterator[str]:
    """Yields the name of each table or key before working on it. The likeliest gains come first."""
    protocol = experiment.protocol
    measures = "weight_pointer" in searched.loops.keys() | searched.pinned.keys()
    trotter = measures and protocol.j_measurement == "trotter"
    knobs: list[tuple[str, Knob]] = []
    if trotter and protocol.j_pointer is None:
        knobs.append(("j_pointer", _trotter_size))
    for name, table in searched.tables.items():
        # The simulator may have turned down the whole for the sake of one table.
        own = judge.best.pulses.design
        if searched.codes == own.codes and not np.array_equal(own.tables[name], table):
            yield name
            judge.submit(_with(judge.best.pulses, name, table))
    for name in filter(lambda name: "pointer" in name, searched.loops):
        knobs += [(name, partial(_size, name)), (name, partial(_threshold, name))]
    for name in searched.gates:
        knobs += [(name, partial(_light_shift, name)), (name, partial(_strength, name))]
    error = math.inf
    while judge.best.error < 0.999 * error:
        error = judge.best.error
        for name, knob in knobs:
            yield name
            _descend(judge, knob)
        if trotter and protocol.trotter_rounds is None:
            yield "trotter_rounds"
            _choose_rounds(judge)


def _descend(judge: Judge, knob: Knob) -> None:
    """A step each way, and then the lowest point of the parabola through the three."""
    start = judge.best
    down, up = (judge.submit(knob(start.pulses, step)) for step in (-1, 1))
    slope, curvature = (up - down) / 2, up + down - 2 * start.error
    if 1.0 in (down, up) or abs(slope) < 1e-5 * start.error:
        return
    step = -slope / max(curvature, abs(slope) / _FARTHEST)
    if -slope * step > 2e-4 * start.error:
        judge.submit(knob(start.pulses, step))


def _choose_rounds(judge: Judge) -> None:
    start, last = judge.best.pulses, math.inf
    for rounds in _ROUNDS_TRIED:
        error = judge.submit(
            replace(start, protocol=replace(start.protocol, trotter_rounds=rounds))
        )
        if error > 1.1 * last:
            return
        last = min(last, error)


def _trotter_size(pulses: Pulses, step: float) -> Pulses:
    size = (pulses.protocol.j_pointer or 0.8 * CLEAR_SIZE) * 1.07**step
    return replace(pulses, protocol=replace(pulses.protocol, j_pointer=size))


def _with(pulses: Pulses, name: str, table: Real) -> Pulses:
    return replace(pulses, design=pulses.design.changed(name, table))


def _size(name: str, pulses: Pulses, step: float) -> Pulses:
    """By its kicks, except for a readout pointer, whose one kick is at the cap."""
    table = pulses.design.tables[name].copy()
    if name.startswith("pointer"):
        table[:-1, 2] *= 1.04**step
    else:
        table[:, :2] *= 1.04**step
    return _with(pulses, name, table)


def _threshold(name: str, pulses: Pulses, step: float) -> Pulses:
    table = pulses.design.tables[name].copy()
    table[-1, 2] += 0.1 * step
    return _with(pulses, name, table)


def _light_shift(name: str, pulses: Pulses, step: float) -> Pulses:
    """The z rotation after each GPG, in proportion to the light's."""
    table = pulses.design.tables[name].copy()
    table[:, TURN] += 1e-4 * step * table[:, AREA] * table[:, ANGLE]
    return _with(pulses, name, table)


def _strength(name: str, pulses: Pulses, step: float) -> Pulses:
    table = pulses.design.tables[name].copy()
    table[:, ANGLE] *= 1 + 5e-4 * step
    return _with(pulses, name, table)
