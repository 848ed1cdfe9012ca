"""Plays the part of a tree in which nothing jumps, and lays out the steps for the samples."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.vectors import Vectors, moments
from gpg.engines.kernel.frames import frames_at
from gpg.engines.kernel.jumps.intervals import equal_parts
from gpg.engines.spins.storage import Storages
from gpg.engines.tolerance import EXACT_PASS, ROUNDING, WITHOUT_JUMPS, Account, UnaffordableError
from gpg.engines.trajectories.branching import Mixing, prepared
from gpg.engines.trajectories.rotations import Turn, turn_of
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.spins import Spins, spins_of
from gpg.engines.trajectories.steps import Interval, Occupation, Reframing
from gpg.model.device import Environment
from gpg.model.program import Labels, Node, Step
from gpg.model.pulses import Delete, Homodyne, Insert, Reset
from gpg.model.segments import Operation, Segment, lower
from gpg.model.terms import equation_of
from gpg.progress import advance

# A state this far from its frame is moved to one of its own before an interval.
_OFF_CENTRE = 3.0
# A rotation's nodes are doubled at most so often.
_MOST_REFINEMENTS = 4
# Strong Kerr or noise cuts the intervals short. Past so many parts for each step, and a few more,
# density matrices are quicker.
_MOST_PARTS, _SPARE_PARTS = 10, 1000
# A step's nodes are all looked at for each jump in it, so a long waveform is cut.
_MOST_SEGMENTS = 64
_Stretch: TypeAlias = list[Segment] | Insert | Delete | Reset | Homodyne


class Change(NamedTuple):
    """An insertion, a deletion or a closing, with the centre and the storages that it finds."""

    operation: Insert | Delete | Reset | Homodyne
    centre: complex
    storages: Storages


class Noisy(NamedTuple):
    """A step in which the exact `rows` may jump, with their chance by (row, operator).

    It begins at `time` on its path, in this `stage`.
    """

    step: Interval | Turn
    spins: Spins
    rows: Rows
    chances: Real
    stage: str
    time: float


@dataclass(eq=False)
class Leg:
    """The steps from one readout to the next. At an end, `rows` are the exact ones there."""

    labels: Labels
    node: Node
    steps: list[Noisy | Interval | Turn | Reframing | Change] = field(default_factory=list)
    children: list["Leg"] = field(default_factory=list)
    end: "_State | None" = None

    def legs(self) -> Iterator["Leg"]:
        yield self
        for child in self.children:
            yield from child.legs()


@dataclass
class _State:
    rows: Rows
    frames: Complex
    storages: Storages
    time: float = 0.0


def _occupation(rows: Rows) -> Occupation:
    totals = np.einsum("rbpp->pb", moments(rows.vectors, 2, True).real)
    populations = totals[0] + 1e-300
    return Occupation(
        populations / populations.sum(), np.sqrt((totals[1] + totals[2]) / populations)
    )


def _mean_amplitude(state: _State) -> complex:
    totals, frames = moments(state.rows.vectors, 1, False).sum(axis=0), state.frames
    mean = totals[:, 0, 0] @ frames[:, 0] + totals[:, 0, 1] @ np.exp(-1j * frames[:, 1])
    return complex(mean / (totals[:, 0, 0].real.sum() + 1e-300))


def _is_off_centre(state: _State) -> bool:
    """Whether the branches share a frame, and lie far from it."""
    if state.rows.vectors.levels < _OFF_CENTRE**2 or (state.frames != state.frames[0]).any():
        return False
    return bool(abs(_mean_amplitude(state) - state.frames[0, 0]) > _OFF_CENTRE)


def _belongs(operation: Operation, stretch: list[Segment], coupling: object) -> bool:
    """Whether it goes on a stretch whose timed segments have this coupling, or None."""
    if not isinstance(operation, Segment) or any(operation.rotations) != any(stretch[0].rotations):
        return False
    own = operation.coupling if operation.duration else None
    # An instant displacement joins any interval.
    return own == coupling or (not any(operation.rotations) and None in (own, coupling))


def _stretches(operations: Sequence[Operation]) -> list[_Stretch]:
    """Each is one step: intervals, rotations, and the other operations one by one."""
    stretches: list[_Stretch] = []
    coupling = None
    for operation in operations:
        last = stretches[-1] if stretches else None
        if not isinstance(operation, Segment):
            stretches.append(operation)
            continue
        if (
            isinstance(last, list)
            and len(last) < _MOST_SEGMENTS
            and _belongs(operation, last, coupling)
        ):
            last.append(operation)
        else:
            stretches.append([operation])
            coupling = None
        coupling = operation.coupling if operation.duration else coupling
    return stretches


class ExactPass:
    """`error` bounds what the cutoffs, the series and the nodes change in the trace norm."""

    def __init__(
        self,
        root: Node,
        states: tuple[Complex, Complex],
        storages: Storages,
        environment: Environment,
        tolerance: float,
    ) -> None:
        self._environment, self.equation = environment, equation_of(environment)
        self.jumps = tuple(term for term in self.equation.terms if term.is_jump)
        self._lowered: dict[Step, list[_Stretch]] = {}
        self.work, changes = self._work(root)
        self._account = Account(EXACT_PASS.steps * tolerance, self.work)
        self._rare = Account(EXACT_PASS.rare_components * tolerance, 1 + changes)
        self._parts_left = _MOST_PARTS * self.work + _SPARE_PARTS
        advance(0, of=float(self.work))
        rows = self._first_rows(states, storages)
        self.root = self._leg(
            root, (), _State(rows, frames_at(0, rows.vectors.starts.shape[2]), storages)
        )
        self.error = self._account.error + self._rare.error + ROUNDING * self.work

    def _stretches(self, step: Step) -> list[_Stretch]:
        if step not in self._lowered:
            self._lowered[step] = _stretches(lower(step.pulses, self._environment.device))
        return self._lowered[step]

    def _work(self, node: Node) -> tuple[int, int]:
        """The number of steps in the tree, and how many of them are no pulses."""
        steps = (*node.steps, *([node.readout.pointer] if node.readout else []))
        stretches = [own for step in steps for own in self._stretches(step)]
        work, changes = (
            len(stretches) + len(steps) + 1,
            sum(not isinstance(own, list) for own in stretches),
        )
        for outcome in node.readout.outcomes if node.readout else ():
            later = self._work(outcome.node)
            work, changes = work + 1 + later[0], changes + 1 + later[1]
        return work, changes

    def _first_rows(self, states: tuple[Complex, Complex], storages: Storages) -> Rows:
        noise, inputs = self._environment.noise, len(states[0])
        pairs = list(
            product(*(prepared(*own, noise) for own in zip(storages, states, strict=True)))
        )
        sectors = np.array([(data[0], ancilla[0]) for data, ancilla in pairs], dtype=np.int64)
        spins = np.array([np.kron(data[1], ancilla[1]) for data, ancilla in pairs], complex)
        spins /= math.sqrt(inputs)
        zeros, jumps = np.zeros(len(pairs)), np.zeros((len(pairs), len(self.jumps)), dtype=np.int64)
        rows = Rows(
            Vectors.of(spins[..., None]), sectors, 1 + zeros, zeros.astype(np.int64), jumps, zeros
        )
        mixing = Mixing(None, self._rare.draw(1) / 2)
        rows = mixing.with_a_new_mode(rows, spins, noise)
        self._rare.book(mixing.dropped)
        return rows

    def _leg(
        self, node: Node, labels: Labels, state: _State, window: Homodyne | None = None
    ) -> Leg:
        leg = Leg(labels, node)
        if window is not None:
            self._change(leg, state, window)
        for step in node.steps:
            self._play(leg, state, step, is_last=node.readout is None and step is node.steps[-1])
        if node.readout is None:
            self._share_a_frame(leg, state, self._account.draw(1))
            leg.end = state
            return leg
        self._play(leg, state, node.readout.pointer, is_last=True)
        self._share_a_frame(leg, state, self._account.draw(0.5))
        for window, outcome in zip(node.readout.windows, node.readout.outcomes, strict=True):
            leg.children.append(
                self._leg(outcome.node, (*labels, *outcome.labels), replace(state), window)
            )
        return leg

    def _play(self, leg: Leg, state: _State, step: Step, is_last: bool) -> None:
        """A step leaves the mode reset, unless it is the last before a readout or an end."""
        stretches = self._stretches(step)
        if not is_last and stretches and not isinstance(stretches[-1], Reset | Homodyne):
            stretches = [*stretches, Reset()]
        for stretch in stretches:
            if isinstance(stretch, list):
                play = self._rotate if any(stretch[0].rotations) else self._interval
                play(leg, state, stretch, step.stage, self._account.draw(1))
                state.time += sum(own.duration for own in stretch)
            else:
                self._change(leg, state, stretch)
            advance()

    def _take(
        self,
        leg: Leg,
        state: _State,
        step: Interval | Turn | Reframing,
        stage: str,
        allowance: float,
    ) -> None:
        """Plays a step without a jump, and notes the chances of the jumps."""
        rows = state.rows
        norm, count = (
            float(rows.norms.sum()) + 1e-300,
            3 * np.count_nonzero(rows.vectors.lengths) + 10,
        )
        # Cutting off a population p costs 2√p, through its coherence with the rest.
        limit = min((WITHOUT_JUMPS.cutoff * allowance / 2) ** 2 / norm, 1e-6 * norm) / count
        if isinstance(step, Reframing) or not len(step.times):
            leg.steps.append(step)
        else:
            chances, spins = (
                step.chances(rows, limit).sum(axis=1),
                spins_of(state.storages, self.jumps),
            )
            leg.steps.append(Noisy(step, spins, rows, chances, stage, state.time))
        rows = step.without_jumps(rows, limit)
        self._account.book(2 * math.sqrt(norm * rows.lost.sum()))
        state.rows = replace(rows, lost=0 * rows.lost)

    def _share_a_frame(
        self, leg: Leg, state: _State, allowance: float, centre: complex | None = None
    ) -> None:
        """By default at the state's mean."""
        frames = state.frames
        if centre is None:
            if not frames[:, 1:].any() and not np.ptp(frames[:, 0]) and not _is_off_centre(state):
                return
            # On a grid, so that nearly equal runs share a reading's matrix.
            centre = complex(np.round(2 * _mean_amplitude(state)) / 2)
        state.frames = frames_at(centre, len(frames))
        if not np.array_equal(frames, state.frames):
            self._take(leg, state, Reframing(frames, centre), "", allowance)

    def _interval(
        self,
        leg: Leg,
        state: _State,
        segments: Sequence[Segment],
        stage: str,
        allowance: float,
        mode_only: bool = False,
    ) -> None:
        occupation = _occupation(state.rows)
        if occupation.shares @ occupation.photons > _OFF_CENTRE**2 and _is_off_centre(state):
            self._share_a_frame(leg, state, allowance := allowance / 2)
            occupation = _occupation(state.rows)
        spins = spins_of(state.storages, self.jumps)
        equation = self.equation.apart[1] if mode_only else self.equation
        interval = Interval(spins, equation, segments, state.frames, occupation)
        error = 2 * float(state.rows.norms.sum()) * interval.error
        if (excess := error / (WITHOUT_JUMPS.series * allowance + ROUNDING)) > 1:
            # The error of a part grows with the cube of its time.
            needed, start = 1.2 * math.sqrt(excess), state.time
            if needed > self._parts_left:
                raise UnaffordableError
            parts = equal_parts(tuple(segments), min(16, math.ceil(needed)))
            self._parts_left -= len(parts)
            for part in parts:
                self._interval(leg, state, part, stage, allowance / len(parts), mode_only)
                state.time += sum(own.duration for own in part)
            state.time = start
            return
        self._account.book(error)
        self._take(leg, state, interval, stage, allowance)
        state.frames = interval.frames

    def _rotate(
        self, leg: Leg, state: _State, segments: Sequence[Segment], stage: str, allowance: float
    ) -> None:
        equation, is_timed = self.equation, bool(segments[0].duration)
        at_origin = is_timed and any(segments[0].coupling)
        allowance /= 2 + (is_timed and not at_origin)
        if is_timed and not at_origin:
            # Uncoupled, the mode and the spins evolve side by side.
            waits = [own._replace(rotations=(None, None)) for own in segments]
            self._interval(leg, state, waits, stage, allowance, mode_only=True)
            equation = equation.apart[0]
        self._share_a_frame(leg, state, allowance, 0j if at_origin else None)
        spins, norm = spins_of(state.storages, self.jumps), float(state.rows.norms.sum())
        for refinement in range(_MOST_REFINEMENTS):
            turn = turn_of(spins, equation, tuple(segments), 2**refinement)
            if 2 * norm * turn.error <= WITHOUT_JUMPS.series * allowance:
                break
        self._account.book(2 * norm * turn.error)
        self._take(leg, state, turn, stage, allowance)

    def _change(
        self, leg: Leg, state: _State, operation: Insert | Delete | Reset | Homodyne
    ) -> None:
        self._share_a_frame(leg, state, self._account.draw(1))
        # A warm mode's tail, and the rare components, may each take half.
        allowance = self._rare.draw(1) / 2
        leg.steps.append(change := Change(operation, complex(state.frames[0, 0]), state.storages))
        state.rows = changed(
            state.rows, change, mixing := Mixing(None, allowance), self._environment
        )
        self._rare.book(mixing.dropped)
        centre = 0j
        if isinstance(operation, Insert | Delete):
            state.storages, centre = (
                (state.storages[0].after(operation), state.storages[1]),
                state.frames[0, 0],
            )
        state.frames = frames_at(centre, state.rows.vectors.starts.shape[2])


def changed(rows: Rows, change: Change, mixing: Mixing, environment: Environment) -> Rows:
    operation, centre, storages = change
    if isinstance(operation, Insert | Delete):
        return mixing.resized(rows, operation, storages, equation_of(environment))
    window = operation if isinstance(operation, Homodyne) else None
    return mixing.closed(rows, window, centre, environment.noise)
