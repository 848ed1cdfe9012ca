"""Plays the part of a tree in which nothing jumps, and lays out the steps for the samples."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex
from gpg.engines.arithmetic.vectors import Vectors, moments
from gpg.engines.kernel.port.linear import branch_energies, linear_errors, pair_lifetime
from gpg.engines.spins.storage import Storages
from gpg.engines.tolerance import ROUNDING, WITHOUT_JUMPS, Account, UnaffordableError
from gpg.engines.trajectories.branching import Unravelling, prepared
from gpg.engines.trajectories.rotations import Turn, turns_within
from gpg.engines.trajectories.rows import Rows
from gpg.engines.trajectories.spins import spins_of
from gpg.engines.trajectories.steps import Interval, Reframing, shared_frames
from gpg.engines.trajectories.stretches import Event, VectorStretch, stretches_of
from gpg.engines.trajectories.tracks import Ending, EventStep, LaidOut, Noisy, Track
from gpg.model.branches import Branches
from gpg.model.device import Device, Environment
from gpg.model.program import Node, Outcome, Readout
from gpg.model.pulses import Count, Delete, Homodyne, Insert, Reset
from gpg.model.segments import waiting
from gpg.model.terms import Equation, Form, equation_of
from gpg.progress import advance

# A state this far from its frame is moved to one of its own before an interval.
_OFF_CENTRE = 3.0
# An event may drop rare components, each of which costs a row from then on. So it gets the share
# of this many stretches.
_AN_EVENT = 20.0
# The tracks share the tolerance by their probability, and this much more of it evenly.
_EVENLY = 0.3
# The error of a rotation's kicks that will do for the samples, as an amplitude.
_FOR_SAMPLES = 1e-5
# Strong Kerr or noise cuts the intervals short. Past so many parts for each step, and a few more,
# density matrices are quicker.
_MOST_PARTS, _SPARE_PARTS = 10, 1000


@dataclass
class _State:
    """The exact rows on their way along a track.

    If the branches share a plain frame, that has its `centre` there. `error_of_samples` is what
    the samples' coarser rotations have changed so far.
    """

    track: Track
    rows: Rows
    storages: Storages
    frames: Complex
    centre: complex | None = 0j
    time: float = 0.0
    error_of_samples: float = 0.0

    def centre_on(self, centre: complex) -> None:
        self.centre, self.frames = centre, shared_frames(centre, self.rows.vectors.starts.shape[2])

    def mean_amplitude(self, moments: Complex) -> complex:
        """From the moments of each branch in its frame."""
        populations, frames = moments[:, 0, 0].real, self.frames
        mean = populations @ frames[:, 0] + moments[:, 0, 1] @ np.exp(-1j * frames[:, 1])
        # On a grid, so that nearly equal runs share a reading's matrix.
        return complex(np.round(2 * mean / (populations.sum() + 1e-300)) / 2)


def _program(
    node: Node, window: Event | None, device: Device
) -> list[tuple[str, VectorStretch | Event]]:
    """A node's stretches and events up to its reading or its end, each with its stage.

    A step leaves the mode reset, unless it is the last, or the node begins or ends with a count.
    """
    steps = (*node.steps, *([node.readout.pointer] if node.readout else []))
    program: list[tuple[str, VectorStretch | Event]] = []
    resets = not isinstance(window, Count) and not (node.readout and node.readout.counted)
    for step in steps:
        if resets and program and not isinstance(program[-1][1], Reset | Homodyne):
            program.append((step.stage, Reset()))
        program += [(step.stage, item) for item in stretches_of(step, device)]
    return program


def _outcomes(node: Node) -> list[tuple[Event, Outcome]]:
    readout = node.readout
    return [*zip(readout.windows, readout.outcomes, strict=True)] if readout else []


class _Size(NamedTuple):
    """A tree's steps, the shares of the tolerance on its longest path, and its ends."""

    steps: int
    shares: float
    ends: int


class ExactPass:
    """`error` covers what the cutoffs, the series and the nodes change in the figures.

    `error_of_samples` bounds what their coarser rotations change in a sample of unit trace.
    """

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
        size = self._size(root)
        shares = (1 + _EVENLY) * (size.shares + _AN_EVENT)
        self._account = Account(WITHOUT_JUMPS.steps * tolerance, shares)
        # Cutting off a population p costs 2√p, through its coherence with the rest. The cuts of
        # different steps are unrelated, so their populations add, and not their amplitudes.
        self._cuts = Account((WITHOUT_JUMPS.cutoffs * tolerance / 2) ** 2, 2 * shares)
        self._least_share, self.error_of_samples = _EVENLY / size.ends, 0.0
        self._parts_left, self._refinement = _MOST_PARTS * size.steps + _SPARE_PARTS, 1
        advance(0, of=float(size.steps))
        self.root, rows = Track((), root), self._first_rows(states, storages)
        frames = shared_frames(0j, rows.vectors.starts.shape[2])
        self._play(_State(self.root, rows, storages, frames))
        self.error = self._account.error + 2 * math.sqrt(self._cuts.error) + ROUNDING * size.steps

    def _size(self, node: Node, window: Event | None = None) -> _Size:
        program = _program(node, window, self._environment.device)
        events = sum(not isinstance(s, VectorStretch) for _, s in program) + (window is not None)
        later = [self._size(outcome.node, reading) for reading, outcome in _outcomes(node)]
        return _Size(
            len(program) + sum(size.steps for size in later),
            len(program) + _AN_EVENT * events + max((size.shares for size in later), default=0),
            sum(size.ends for size in later) or 1,
        )

    def _allowance(self, state: _State, shares: float = 1.0) -> float:
        return self._account.draw(shares * (state.rows.trace + self._least_share))

    def _first_rows(self, states: tuple[Complex, Complex], storages: Storages) -> Rows:
        noise, inputs = self._environment.noise, len(states[0])
        pairs = list(
            product(*(prepared(*pair, noise) for pair in zip(storages, states, strict=True)))
        )
        sectors = np.array([(data[0], ancilla[0]) for data, ancilla in pairs], dtype=np.int64)
        spins = np.array([np.kron(data[1], ancilla[1]) for data, ancilla in pairs], complex)
        spins /= math.sqrt(inputs)
        rows = Rows.of(Vectors.of(spins[..., None]), sectors, len(self.jumps))
        unravelling = Unravelling(None, self._account.draw(_AN_EVENT) / 2)
        rows = unravelling.with_a_new_mode(rows, spins, noise)
        self._account.book(unravelling.dropped)
        return rows

    def _play(
        self, state: _State, window: Event | None = None, readout: Readout | None = None
    ) -> None:
        """Plays the readout's window that leads to the state's track, that track and all below."""
        track = state.track
        if window is not None and readout is not None:
            self._event(state, window, readout.pointer.stage, len(readout.outcomes))
        for stage, stretch in _program(track.node, window, self._environment.device):
            if not isinstance(stretch, VectorStretch):
                self._event(state, stretch, stage)
            elif stretch.rotates:
                self._rotate(state, stretch, stage, self._allowance(state))
            else:
                self._interval(state, stretch, stage, self._allowance(state), self.equation)
            advance()
        centre = self._centre(state)
        if track.node.readout is None:
            track.end = Ending(state.rows, state.storages, centre)
            self.error_of_samples = max(self.error_of_samples, state.error_of_samples)
        for window, outcome in _outcomes(track.node):
            track.children.append(child := Track((*track.labels, *outcome.labels), outcome.node))
            self._play(replace(state, track=child), window, track.node.readout)

    def _lay_out(self, state: _State, step: LaidOut, stage: str = "") -> None:
        """Adds a step for the samples, before the exact rows take it."""
        if isinstance(step, Interval | Turn) and len(step.times):
            spins, index = spins_of(state.storages, self.jumps), len(state.track.steps)
            step = Noisy(step, spins, state.track, index, stage, state.time)
        if self.jumps:
            state.track.add(step, state.rows)

    def _take(self, state: _State, step: Interval | Turn | Reframing) -> None:
        """Plays a step without a jump."""
        trace = state.rows.trace
        limit = min(self._cuts.draw(trace + self._least_share), 1e-6 * trace)
        state.rows = step.without_jumps(state.rows, limit / state.rows.vector_count)
        self._cuts.book(state.rows.lost.sum())
        state.rows.lost[:] = 0

    def _reframe(self, state: _State, centre: complex) -> None:
        if state.centre != centre:
            self._lay_out(state, step := Reframing(state.frames, centre))
            self._take(state, step)
            state.centre_on(centre)

    def _centre(self, state: _State) -> complex:
        """Moves the branches to a shared frame at their mean, unless they have one near that."""
        if state.centre is not None and state.rows.vectors.levels < _OFF_CENTRE**2:
            return state.centre
        mean = state.mean_amplitude(moments(state.rows.vectors).sum(axis=0))
        if state.centre is not None and abs(mean - state.centre) <= _OFF_CENTRE:
            return state.centre
        self._reframe(state, mean)
        return mean

    def _interval(
        self,
        state: _State,
        stretch: VectorStretch,
        stage: str,
        allowance: float,
        equation: Equation,
    ) -> None:
        by_branch, norm = moments(state.rows.vectors).sum(axis=0), state.rows.trace + 1e-300
        if state.centre is not None and by_branch[:, 1, 1].real.sum() > norm * _OFF_CENTRE**2:
            self._centre(state)
            by_branch = moments(state.rows.vectors).sum(axis=0)
        spins, tolerance = spins_of(state.storages, self.jumps), (allowance + ROUNDING) / (2 * norm)
        interval = Interval(
            spins, equation, stretch, state.frames, by_branch, tolerance, self._refinement
        )
        self._refinement = interval.next_refinement
        if not interval.error <= tolerance:
            # The error of a part grows with the cube of its time.
            if not (needed := 1.2 * math.sqrt(interval.error / tolerance)) <= self._parts_left:
                raise UnaffordableError
            parts = stretch.parts(min(16, math.ceil(needed)))
            self._parts_left -= len(parts)
            for part in parts:
                self._interval(state, part, stage, allowance / len(parts), equation)
            return
        self._account.book(2 * norm * interval.error)
        self._lay_out(state, interval, stage)
        self._take(state, interval)
        state.frames, state.centre = interval.frames, None
        state.time += stretch.duration

    def _rotate(self, state: _State, stretch: VectorStretch, stage: str, allowance: float) -> None:
        equation, start = self.equation, state.time
        if stretch.duration and any(stretch.coupling):
            self._reframe(state, 0j)
        else:
            if stretch.duration:
                # Uncoupled, the mode and the spins evolve side by side.
                (equation, on_the_mode), allowance = equation.apart, allowance / 2
                self._interval(state, stretch.without_rotations, stage, allowance, on_the_mode)
                state.time = start
            self._centre(state)
        spins, norm = spins_of(state.storages, self.jumps), state.rows.trace + 1e-300
        tolerance = allowance / (2 * norm)
        tolerances = max(min(tolerance, 1e-3), _FOR_SAMPLES) if self.jumps else tolerance, tolerance
        coarse, fine = turns_within(spins, equation, stretch.segments, state.rows, tolerances)
        state.error_of_samples += 2 * coarse.error
        self._account.book(2 * norm * fine.error)
        self._lay_out(state, coarse.turn, stage)
        self._take(state, fine.turn)
        state.time += stretch.duration

    def _event(self, state: _State, event: Event, stage: str, windows: int = 1) -> None:
        if isinstance(event, Homodyne) and event.port:
            self._read_through_a_port(state, event, stage, windows)
        else:
            self._change(state, event)

    def _read_through_a_port(
        self, state: _State, window: Homodyne, stage: str, windows: int
    ) -> None:
        """As `linear_effect`, while no register is coupled: Kerr, an instant reading and a wait.

        So many `windows` share the error of that approximation.
        """
        equation, start = self.equation, state.time
        wait = waiting(window.duration, equation.device)
        assert not any(wait.coupling)
        if (kerr := equation.only([Form.NONLINEARITY])).terms:
            stretch = VectorStretch([wait._replace(duration=pair_lifetime(window))])
            self._interval(state, stretch, stage, self._allowance(state), kerr)
        centre, by_branch = self._centre(state), moments(state.rows.vectors).sum(axis=0)
        chances = by_branch[:, 0, 0].real + 1e-300
        shifted = by_branch[:, 1, 1] + 2 * np.conj(centre) * by_branch[:, 0, 1]
        photons = (abs(centre) ** 2 + shifted.real / chances).clip(0)
        # The error grows with the photon number, so each branch counts a deviation above its mean.
        levels = np.ceil(photons + np.sqrt(photons)).astype(int)
        energies = branch_energies(window, equation, Branches.of(0.0))
        errors = linear_errors(window, equation.apart[1], energies, 0, levels.max() + 1)[levels]
        self._account.book(errors @ chances / windows)
        self._change(state, window)
        state.time = start
        self._interval(state, VectorStretch([wait]), stage, self._allowance(state), equation)

    def _change(self, state: _State, event: Event) -> None:
        change = EventStep(event, self._centre(state), state.storages)
        # A warm mode's tail, and the rare components, may each take half.
        unravelling = Unravelling(None, self._allowance(state, _AN_EVENT) / 2)
        self._lay_out(state, change)
        state.rows = change.applied(state.rows, unravelling, self._environment)
        self._account.book(unravelling.dropped)
        if isinstance(event, Insert | Delete):
            state.storages = state.storages[0].after(event), state.storages[1]
        state.centre_on(0j if isinstance(event, Reset | Homodyne) else change.centre)
