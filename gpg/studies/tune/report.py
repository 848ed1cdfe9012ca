"""What tuning changed."""

from dataclasses import dataclass, field
from typing import Any

from gpg.gates.circuit import Circuit
from gpg.protocol.design import Design
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.protocol.tables import table_probe
from gpg.studies.tune.judge import Pulses, Verdict
from gpg.studies.tune.mode import Model


@dataclass(frozen=True, eq=False)
class Tuning:
    """`before` and `after` have the figures of `run`, and `config` is what tuned.yaml holds."""

    before: Score
    after: Score
    interrupted: bool
    version: str
    report: str = field(repr=False)
    config: dict[str, Any] = field(repr=False)


def _figures(score: Score, chi: float) -> dict[str, str]:
    return {
        "entanglement infidelity": f"{1 - score.entanglement_fidelity:.3e}",
        "leakage": f"{score.leakage:.3e}",
        "mean duration·|chi|": f"{score.duration * abs(chi):.4g}",
        "mean GPG count": f"{score.gpg_count:.4g}",
        "peak photons": f"{score.peak_photons:.4g}",
        "numerical error": f"{score.numerical_error:.0e}",
    }


def _described(design: Design, name: str, model: Model) -> str:
    table = design.tables[name]
    if name in design.gates:
        circuit = Circuit(table)
        count, time = circuit.gpg_count, model.layer_times(table).sum()
        return f"{count}, {time:.3f}, {circuit.peak(design.gates[name].qubits):.1f}"
    if name in design.loops:
        loop = table_probe(table).loop
        return f"1, {model.loop_time(name, loop):.3f}, {loop.peak(design.loops[name]):.1f}"
    return "|m| = " + ", ".join(f"{m:g}" for m in table[0])


def _parts(pulses: Pulses, model: Model) -> dict[str, str]:
    parts = {name: _described(pulses.design, name, model) for name in pulses.design.tables}
    for key in ("j_pointer", "trotter_rounds"):
        if pulses.protocol.j_measurement == "trotter":
            value = getattr(pulses.protocol, key)
            parts[f"protocol.{key}"] = "auto" if value is None else f"{value:.4g}"
    return parts


def _table(title: str, before: dict[str, str], after: dict[str, str]) -> str:
    rows = [(title, "before", "after"), *((name, before[name], after[name]) for name in before)]
    first, second, third = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "".join(f"{a:<{first}}  {b:>{second}}  {c:>{third}}\n" for a, b, c in rows)


def report(experiment: Experiment, before: Verdict, after: Verdict) -> str:
    model, both = Model.of(experiment), (before, after)
    text = _table("", *(_figures(each.score, experiment.device.chi) for each in both))
    if not before.pulses.design.tables:
        return f"{text}\nThis experiment's pulses have no free parameter.\n"
    title = "loops, time·|chi|, photons"
    return f"{text}\n{_table(title, *(_parts(each.pulses, model) for each in both))}"
