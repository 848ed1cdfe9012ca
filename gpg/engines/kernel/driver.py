"""Takes spins and mode through an excursion's core, one stretch at a time.

Each stretch goes to the first step that qualifies for it. The general step qualifies for any.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Literal, NamedTuple, Protocol, TypeAlias

from gpg.engines.excursion import Action, Excursion
from gpg.model.brightness import unmixed_runs
from gpg.model.pulses import Count, Delete, Insert
from gpg.model.segments import Segment
from gpg.progress import advance, stage

# Nothing is rotated; exact flips; other rotations, instant or timed; a change of one register.
Kind: TypeAlias = Literal["unrotated", "flip", "instant", "timed", "change"]
_Core: TypeAlias = Iterable[tuple[Action, bool]]


class UnmixedRun(NamedTuple):
    """Segments up to the next mixing of the branches, and whether they end the excursion."""

    segments: Sequence[Segment]
    is_last: bool


class Stretch(NamedTuple):
    """Segments of one kind within a run, or one `change`: an insertion, deletion or count."""

    kind: Kind
    segments: list[Segment]
    with_spins: bool
    run: UnmixedRun
    following: Kind | None = None
    change: Insert | Delete | Count | None = None

    @property
    def duration(self) -> float:
        return sum(segment.duration for segment in self.segments)

    @property
    def work(self) -> float:
        """Counts the pulses by which it shares in the tolerance."""
        if self.kind == "unrotated":
            return sum(1 for segment in self.segments if segment.duration)
        return 0 if self.kind == "flip" else max(1, len(self.segments))


class KernelStep(Protocol):
    """One method, bound to the state that it advances."""

    @staticmethod
    def qualifies(excursion: Excursion, stretch: Stretch) -> bool:
        """Whether it can play the stretch with every term of the excursion's equation."""

    def play(self, stretch: Stretch) -> None: ...


def _with_kinds(excursion: Excursion, core: _Core) -> Iterator[tuple[Segment, tuple[Kind, bool]]]:
    """Labels each segment by its kind. A timed exact flip becomes a wait and an instant flip."""
    for segment, with_spins in core:
        assert isinstance(segment, Segment)
        if segment.rotations == (None, None):
            yield segment, ("unrotated", with_spins)
        elif any(excursion.flips(segment, register) is None for register in (0, 1)):
            yield segment, ("timed" if segment.duration else "instant", with_spins)
        else:
            if segment.duration:
                yield segment._replace(rotations=(None, None)), ("unrotated", with_spins)
            yield Segment(0.0, rotations=segment.rotations), ("flip", with_spins)


def stretches_of(excursion: Excursion, core: _Core) -> Iterator[Stretch]:
    parts = [[*group] for _, group in groupby(core, lambda pair: isinstance(pair[0], Segment))]
    for part in parts:
        if not isinstance(part[0][0], Segment):
            for change, _ in part:
                assert not isinstance(change, Segment)
                yield Stretch("change", [], True, UnmixedRun((), False), change=change)
            continue
        segments, kinds = zip(*_with_kinds(excursion, part), strict=True)
        runs, marks = [*unmixed_runs(segments)] if excursion.mixing else [segments], iter(kinds)
        for unmixed in runs:
            run = UnmixedRun(unmixed, part is parts[-1] and unmixed is runs[-1])
            groups = [(mark, [*same]) for mark, same in groupby(unmixed, lambda _: next(marks))]  # noqa: B023
            for index, ((kind, with_spins), same) in enumerate(groups, start=1):
                following = groups[index][0][0] if index < len(groups) else None
                yield Stretch(kind, same, with_spins, run, following)


@lru_cache(maxsize=8)
def stretches(excursion: Excursion) -> list[Stretch]:
    return list(stretches_of(excursion, excursion.core))


def total_work(excursion: Excursion) -> float:
    """Adds up the work of the stretches, and one pulse's worth for the mode's first state."""
    return 1 + sum(stretch.work for stretch in stretches(excursion))


def drive(
    excursion: Excursion, steps: Sequence[KernelStep], to_play: Sequence[Stretch] | None = None
) -> None:
    """Plays these stretches, by default all."""
    to_play = stretches(excursion) if to_play is None else to_play
    with stage("pulses", sum(len(stretch.segments) for stretch in to_play)):
        for stretch in to_play:
            next(step for step in steps if step.qualifies(excursion, stretch)).play(stretch)
            advance(len(stretch.segments))
