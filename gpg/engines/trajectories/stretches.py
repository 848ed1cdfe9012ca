"""Groups a step's pulses into stretches, each of which is one map of the state vectors.

An interval's time is then cut into pieces, over which Gauss's rule follows the branches' frames.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.gauss import gauss
from gpg.engines.kernel.jumps.intervals import equal_parts
from gpg.model.device import Device
from gpg.model.envelopes import Envelope
from gpg.model.program import Step
from gpg.model.pulses import Count, Delete, Homodyne, Insert, Reset
from gpg.model.segments import Segment, lower

NODES, FEW_NODES = 6, 3
# Over these angles, so many of Gauss's nodes integrate to about 1e-11.
_RADIANS, _FEW_RADIANS = 2.5, 0.15
# So many short pieces, such as a waveform's samples, make one step of Magnus's method.
_PIECES_A_SPAN = 8
# A stretch's nodes are all looked at for each jump in it, so a long waveform is cut.
_MOST_SEGMENTS, _MOST_ROTATIONS = 512, 64
_STILL = (None, None)


class Pieces(NamedTuple):
    """Short times, each with so many `nodes`, and the drive there in units of its own duration.

    Magnus's method takes a step between each two `spans`, which index the pieces. A jump can come
    at the nodes that have a weight. `drives` and `weights` have axes (piece, node).
    """

    durations: Real
    nodes: Index
    drives: Complex
    spans: Index
    weights: Real


@lru_cache(maxsize=256)
def _shape(envelope: Envelope, pieces: int) -> Real:
    return envelope((np.arange(pieces)[:, None] + gauss(NODES)[0]) / pieces)


class VectorStretch:
    """Segments that all rotate or all do not, and whose timed ones have the same `coupling`."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.segments, self.rotates = tuple(segments), segments[0].rotations != _STILL
        self.coupling = next((one for one in segments if one.duration), segments[0]).coupling
        self._durations = np.array([one.duration for one in segments], dtype=float)
        self._displacements = np.array([one.displacement for one in segments], dtype=complex)
        self.duration = float(self._durations.sum())
        self._pieces: dict[tuple[bytes, int], Pieces] = {}

    @cached_property
    def reach(self) -> float:
        """How far the drive alone moves the mode."""
        return float(np.abs(np.cumsum(self._displacements)).max())

    @cached_property
    def without_rotations(self) -> "VectorStretch":
        return VectorStretch([one._replace(rotations=_STILL) for one in self.segments])

    def parts(self, count: int) -> list["VectorStretch"]:
        return [VectorStretch(part) for part in equal_parts(self.segments, count)]

    @cached_property
    def _envelope_radians(self) -> Real:
        return np.array([one.envelope.radians * bool(one.displacement) for one in self.segments])

    @cached_property
    def _shaped(self) -> Index:
        return np.flatnonzero(self._envelope_radians)

    def pieces(self, fastest: float, refinement: int) -> Pieces:
        """Cuts pieces that resolve this angular frequency, in spans shorter by the `refinement`."""
        radians = fastest * self._durations + self._envelope_radians
        counts = np.maximum(1, np.ceil(radians / _RADIANS)).astype(np.int64)
        if len(counts) > 2 * _PIECES_A_SPAN:
            counts[(radians < _FEW_RADIANS) & (self._durations > 0)] = 0
        if (key := (counts.tobytes(), refinement)) not in self._pieces:
            self._pieces[key] = self._cut(counts * refinement, max(1, _PIECES_A_SPAN // refinement))
        return self._pieces[key]

    def _cut(self, counts: Index, pieces_a_span: int) -> Pieces:
        """Cuts each segment into so many pieces, or for a count of 0 into one short piece."""
        is_short, counts = np.repeat(counts == 0, np.maximum(counts, 1)), np.maximum(counts, 1)
        durations = np.repeat(self._durations / counts, counts)
        # A square pulse has the same drive at every node.
        drives = np.repeat(self._displacements / counts, counts)[:, None] * np.ones(NODES)
        for index, end in zip(self._shaped, np.cumsum(counts)[self._shaped], strict=True):
            drives[end - counts[index] : end] *= _shape(
                self.segments[index].envelope, counts[index]
            )
        joins_the_last = is_short & np.append(False, is_short[:-1])
        joins_the_last[::pieces_a_span] = False
        spans = np.append(np.flatnonzero(~joins_the_last), len(durations))
        # In a short piece, the middle node stands for all.
        rules = np.where(is_short[:, None], np.arange(NODES) == FEW_NODES // 2, gauss(NODES)[1])
        nodes = np.where(is_short, FEW_NODES, NODES)
        return Pieces(durations, nodes, drives, spans, rules * durations[:, None])


Event: TypeAlias = Insert | Delete | Reset | Homodyne | Count


def _belongs(segment: Segment, run: list[Segment], coupling: object) -> bool:
    """Whether it goes on a run of segments whose timed ones have this coupling, or None."""
    rotates = segment.rotations != _STILL
    if rotates != (run[0].rotations != _STILL):
        return False
    if len(run) == (_MOST_ROTATIONS if rotates else _MOST_SEGMENTS):
        return False
    its_coupling = segment.coupling if segment.duration else None
    # An instant displacement joins any interval.
    return its_coupling == coupling or (not rotates and None in (its_coupling, coupling))


@lru_cache(maxsize=64)
def stretches_of(step: Step, device: Device) -> tuple[VectorStretch | Event, ...]:
    """Groups a step's pulses. It is cached, since averages and sweeps mostly repeat them."""
    runs: list[list[Segment] | Event] = []
    coupling = None
    for operation in lower(step.pulses, device):
        if not isinstance(operation, Segment):
            runs.append(operation)
            continue
        if runs and isinstance(runs[-1], list) and _belongs(operation, runs[-1], coupling):
            runs[-1].append(operation)
        else:
            runs.append([operation])
            coupling = None
        coupling = operation.coupling if operation.duration else coupling
    return tuple(VectorStretch(run) if isinstance(run, list) else run for run in runs)
