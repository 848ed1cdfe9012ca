"""Stands in for the flips that the estimate would misjudge.

A pointer that spans the readout time flips the waiting register beside its light, by five π pulses
whose axes are fitted to that light's AC Stark shift. The estimate multiplies rotations as if they
were played in the dark, where these five flip about another axis.
"""

import math
from dataclasses import replace

from gpg.model.program import Node, Outcome, Step
from gpg.model.pulses import Displace, Rotate, Wait
from gpg.protocol.compiled import Compiled

_PARTS = 5


def _with_instant_flips(pointer: Step) -> Step:
    """Makes the π pulse instant, if the pointer ends in a displacement, a wait, it and a wait."""
    before, end = pointer.pulses[: -_PARTS - 1], pointer.pulses[-_PARTS - 1 :]
    flip = [pulse for pulse in end[:-1] if isinstance(pulse, Rotate) and pulse.duration]
    around = [type(pulse) for pulse in (*before[-2:], *end[-1:])]
    if len(flip) != _PARTS or around != [Displace, Wait, Wait]:
        return pointer
    half = Wait(sum(pulse.duration for pulse in flip) / 2)
    instant = half, Rotate(math.pi, register=flip[0].register), half
    return Step(pointer.stage, (*before, *instant, end[-1]), pointer.loops)


def without_fitted_flips(compiled: Compiled) -> Compiled:
    """Replaces each fitted flip by an instant one. Gives the same object if there is none."""
    pointers: dict[Step, Step] = {}

    def visit(node: Node) -> Node:
        if (readout := node.readout) is None:
            return node
        if readout.pointer not in pointers:
            pointers[readout.pointer] = _with_instant_flips(readout.pointer)
        outcomes = tuple(Outcome(o.labels, visit(o.node)) for o in readout.outcomes)
        readout = replace(readout, pointer=pointers[readout.pointer], outcomes=outcomes)
        return replace(node, readout=readout)

    cases = tuple(replace(case, root=visit(case.root)) for case in compiled.cases)
    unchanged = all(new is old for old, new in pointers.items())
    return compiled if unchanged else replace(compiled, cases=cases)
