"""The pulses as a controller runs them: named segments, and a tree that branches on readings."""

from collections import Counter
from typing import Any

from gpg.config.pulse_sections import pulse_mapping
from gpg.model.program import Node, Step
from gpg.model.pulses import Homodyne, Pulse
from gpg.protocol.compiled import Compiled


class Program:
    """`segments` holds each distinct run of pulses once, and `cases` the trees that name them."""

    def __init__(self, compiled: Compiled) -> None:
        self._names: dict[tuple[str, tuple[Pulse, ...]], str] = {}
        self._counts: Counter[str] = Counter()
        self.cases = [
            {"case": case.name, "prior": case.prior, **self._branch(case.root)}
            for case in compiled.cases
        ]

    @property
    def segments(self) -> dict[str, tuple[Pulse, ...]]:
        return {name: pulses for (_, pulses), name in self._names.items()}

    def mapping(self) -> dict[str, Any]:
        segments = {
            name: [pulse_mapping(pulse) for pulse in pulses]
            for name, pulses in self.segments.items()
        }
        return {"cases": self.cases, "segments": segments}

    def _name(self, step: Step, *ending: Pulse) -> str:
        key = step.stage, (*step.pulses, *ending)
        if key not in self._names:
            self._counts[step.stage] += 1
            self._names[key] = f"{step.stage}-{self._counts[step.stage]}"
        return self._names[key]

    def _branch(self, node: Node) -> dict[str, Any]:
        played = [self._name(step) for step in node.steps if step.pulses]
        if node.readout is None:
            return {"play": played, "output": node.output}
        played.append(self._name(node.readout.pointer, Homodyne(node.readout.phase)))
        branches = [
            {
                "keep": pulse_mapping(window)["keep"],
                "labels": dict(outcome.labels),
                **self._branch(outcome.node),
            }
            for window, outcome in zip(node.readout.windows, node.readout.outcomes, strict=True)
        ]
        return {"play": played, "branches": branches}
