"""How many photons the brightest branch reaches."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gpg.arrays import Complex
from gpg.model.branches import UPRIGHT, Axis, Branches, propagate, rotated_axis
from gpg.model.device import Environment
from gpg.model.pulses import Count, Homodyne, Insert, Pulse, Reset
from gpg.model.segments import Operation, Rotation, Segment, lower
from gpg.spin.operators import projections, rotation

# Within this angle of a pole most of each branch keeps its |m|, as under a miscalibrated flip.
NEARLY_A_FLIP = 0.3


def on_a_pole(axis: Axis) -> bool:
    return abs(axis[2]) >= math.cos(NEARLY_A_FLIP)


def unmixed_runs(segments: Sequence[Segment]) -> Iterator[Sequence[Segment]]:
    """Cuts after the rotations that mix the branches. A composite flip counts as a whole."""
    axes, first = [UPRIGHT, UPRIGHT], 0
    for index, segment in enumerate(segments, start=1):
        if not any(segment.rotations):
            continue
        pairs = zip(axes, segment.rotations, strict=True)
        axes = [rotated_axis(axis, turn) if turn else axis for axis, turn in pairs]
        goes_on = index < len(segments) and any(segments[index].rotations)
        if not all(map(on_a_pole, axes)) and (segment.displacement or not goes_on):
            yield segments[first:index]
            axes, first = [UPRIGHT, UPRIGHT], index
    yield segments[first:]


def enclosing_centre(amplitudes: Complex) -> complex:
    """The centre of the smallest upright box about the amplitudes."""
    real, imaginary = amplitudes.real, amplitudes.imag
    return complex(real.min() + real.max(), imaginary.min() + imaginary.max()) / 2


class _Spread:
    """How far the mode lies from its branches' common centre, once the weights have been mixed.

    The distance is an operator on the spins, here in the two highest sectors, and `radius` is its
    norm. The light's action back on the spins is left out.
    """

    def __init__(self) -> None:
        self.radius = self._elsewhere = 0.0
        self._operators: dict[int, Complex] = {}

    def add(self, amplitudes: Complex, rotations: list[Rotation]) -> complex:
        """Adds amplitudes, by (data, ancilla) weight before the rotations. Gives their centre."""
        centre = enclosing_centre(amplitudes)
        distances = amplitudes - centre
        if distances.shape[1] > 1 or len(distances) == 1 or not rotations:
            self._elsewhere += float(np.abs(distances).max())
        else:
            for diagonal in filter(len, (distances[:, 0], distances[1:-1, 0])):
                operator = self._operators.get(len(diagonal), 0) + np.diag(diagonal)
                for turn in rotations:
                    unitary = rotation(len(diagonal), *turn)
                    operator = unitary @ operator @ unitary.conj().T
                self._operators[len(diagonal)] = operator
            spectrum = np.concatenate([np.linalg.eigvals(op) for op in self._operators.values()])
            centre += (shift := enclosing_centre(spectrum.astype(complex)))
            for size, operator in self._operators.items():
                operator -= shift * np.eye(size)
        norms = (float(np.linalg.norm(operator, 2)) for operator in self._operators.values())
        self.radius = self._elsewhere + max(norms, default=0.0)
        return centre


def _driven_stretches(
    operations: Iterable[Operation], qubits: int, ancilla_at_rest: bool
) -> Iterator[tuple[list[Segment], int, bool, bool]]:
    """Segments from a first displacement on, the data's size, whether the ancilla still rests,
    and whether the mode is reset after them."""
    segments: list[Segment] = []
    for operation in (*operations, Reset()):
        if isinstance(operation, Segment):
            if ancilla_at_rest and operation.rotations[1]:
                if segments:
                    yield segments, qubits, True, False
                segments, ancilla_at_rest = [Segment(0.0)] * bool(segments), False
            if segments or operation.displacement:
                segments.append(operation)
            continue
        if isinstance(operation, Count):
            continue
        closes = isinstance(operation, Reset | Homodyne)
        if segments:
            yield segments, qubits, ancilla_at_rest, closes
        segments = [] if closes or not segments else [Segment(0.0)]
        if not closes:
            qubits += 1 if isinstance(operation, Insert) else -1


def peak_photons(
    pulses: Iterable[Pulse],
    qubits: int,
    ancilla_qubits: int,
    environment: Environment,
    ancilla_at_rest: bool = True,
) -> float:
    """The largest |α|² of any branch. An ancilla at rest counts with weight 0 alone.

    After the weights are mixed, each new branch starts from the centre of the old ones, and their
    radius about it is added from then on. The result is then an estimate.
    """
    operations = lower(pulses, environment.device)
    peak, centre, spread = 0.0, 0j, _Spread()
    for segments, size, at_rest, closes in _driven_stretches(operations, qubits, ancilla_at_rest):
        ancilla = projections(ancilla_qubits + 1)
        if at_rest or not any(segment.couples(1) for segment in segments):
            ancilla = ancilla[:1]
        branches = Branches.of(projections(size + 1), ancilla)
        runs = list(unmixed_runs(segments))
        for run in runs:
            trajectory = propagate(run, branches, environment, centre)
            peak = max(peak, trajectory.peak() + spread.radius)
            if run is not runs[-1] or not closes:
                rotations = [turn for segment in run if (turn := segment.rotations[0])]
                centre = spread.add(trajectory.amplitudes[-1].reshape(size + 1, -1), rotations)
        if closes:
            centre, spread = 0j, _Spread()
    return peak**2
