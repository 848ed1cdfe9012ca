"""From a measurement and what follows each of its outcomes to a branching of the tree."""

from collections.abc import Iterable
from dataclasses import replace

from gpg.gates.measurement import Measurement
from gpg.model.program import Node, Outcome, Readout


def readout(measured: Measurement, outcomes: Iterable[Outcome]) -> Readout:
    """Every outcome begins with the same pulses, which fill the feedback time."""
    first = (measured.feedback,) if measured.feedback else ()
    delayed = (
        replace(outcome, node=replace(outcome.node, steps=(*first, *outcome.node.steps)))
        for outcome in outcomes
    )
    return Readout(
        measured.step,
        measured.phase,
        measured.thresholds,
        tuple(delayed),
        measured.duration,
        measured.port,
        "data" if measured.is_count else None,
    )


def majority_readout(measured: Measurement, low: Outcome, high: Outcome) -> Readout:
    """A count beside the threshold is taken again, and a third time if the two disagree."""
    (threshold,) = measured.thresholds
    third = Node((), readout(measured, (low, high)))
    seconds = (
        (low, Outcome((("second_count_high", 1),), third)),
        (Outcome((("second_count_high", 0),), third), high),
    )
    doubtful = (
        Outcome((("first_count", threshold + side),), Node((), readout(measured, outcomes)))
        for side, outcomes in zip((-0.5, 0.5), seconds, strict=True)
    )
    first = measured._replace(thresholds=(threshold - 1, threshold, threshold + 1))
    return readout(first, (low, *doubtful, high))
