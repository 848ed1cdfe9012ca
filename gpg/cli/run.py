"""`gpgsim run`."""

from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING

from gpg.cli.options import AsJson, ConfigPath, EngineOption, Overrides
from gpg.cli.output import console, load, print_json, table, warn
from gpg.progress import showing

if TYPE_CHECKING:
    from rich.table import Table

    from gpg.config.load import Config
    from gpg.protocol.experiment import Experiment
    from gpg.results import RunResult


def run(
    config: ConfigPath,
    overrides: Overrides = None,
    as_json: AsJson = False,
    engine: EngineOption = None,
) -> None:
    """Run one experiment, and print its syndromes and fidelities."""
    from gpg.api import run_checked
    from gpg.config.assumptions import score_warnings

    loaded = load(config, overrides, engine)
    if not as_json:
        # The echo comes first, so that a misread unit can be seen before a long run.
        console().print(_title(loaded.experiment))
        for part in _echo(loaded):
            console().print("", part)
    with showing():
        result = run_checked(loaded)
    for message in score_warnings(loaded.experiment, result):
        warn(message)
    if as_json:
        print_json(result)
        return
    for part in _report(loaded, result):
        console().print("", part)


def _title(experiment: "Experiment") -> str:
    code = f"the {experiment.code.label} code, {experiment.code.qubits} qubits"
    protocol = experiment.protocol
    if experiment.kind == "gate":
        name = experiment.gate if isinstance(experiment.gate, str) else "unitary"
        return f"Logical {name} on {code}"
    if experiment.kind == "dicke":
        qubits = experiment.dicke.qubits or experiment.code.qubits
        return f"Dicke state on {qubits} qubits, by {experiment.dicke.method}"
    if experiment.kind == "encode":
        return f"Encoding into {code}"
    if experiment.kind == "syndrome":
        return f"Syndrome measurement on {code}: {protocol.j_measurement} J²"
    onto = f" onto {protocol.output_code.label}" if protocol.output_code else ""
    recovery = "no recovery" if protocol.recovery == "none" else f"{protocol.recovery}{onto}"
    return f"Insertion correction on {code}: {protocol.j_measurement} J², {recovery}"


def _echo(config: "Config") -> Iterator["Table"]:
    from gpg.config.echo import readings

    if found := readings(config):
        echo = table("key", "written", "read as", "against chi", numbers_from=4)
        for reading in found:
            echo.add_row(reading.key, reading.written, reading.meaning, reading.against_chi)
        yield echo


def _report(config: "Config", result: "RunResult") -> Iterator["Table"]:
    if result.syndromes:
        yield _syndromes(config.experiment, result)
    fidelities = table("", "fidelity", "infidelity")
    rows = {"entanglement": result.entanglement_fidelity, "average": result.average_fidelity}
    if len(result.state_fidelities) == 1:
        rows = {"prepared state": result.entanglement_fidelity}
    elif len(result.state_fidelities) <= 6:
        rows |= {f"state {name}": value for name, value in result.state_fidelities.items()}
    else:
        worst = min(result.state_fidelities, key=result.state_fidelities.__getitem__)
        rows[f"worst state, {worst}"] = result.state_fidelities[worst]
    for name, fidelity in rows.items():
        fidelities.add_row(name, f"{fidelity:.6f}", f"{max(1 - fidelity, 0):.2e}")
    yield fidelities

    duration = f"{result.duration * abs(config.experiment.device.chi):.4g} / |chi|"
    if config.has_units:
        duration = f"{result.duration * 1e6:.4g} us = {duration}"
    summary = table("", "", numbers_from=2)
    if result.assignment_error is not None:
        summary.add_row("assignment error", f"{result.assignment_error:.2e}")
    summary.add_row("leakage", f"{max(result.leakage, 0):.2e}")
    summary.add_row("mean duration", duration)
    summary.add_row("mean GPG count", f"{result.gpg_count:.4g}")
    summary.add_row("peak photons", f"{result.peak_photons:.4g}")
    summary.add_row("numerical error", f"{result.numerical_error:.1e}")
    summary.add_row("engines", ", ".join(result.engines) or "none needed")
    yield summary


def _syndromes(experiment: "Experiment", result: "RunResult") -> "Table":
    from gpg.studies.baselines import ideal_syndromes

    ideal = {(found.j, found.w): found.probability for found in ideal_syndromes(experiment)}
    syndromes = table("j", "w", "probability", "ideal", numbers_from=0)
    for syndrome in result.syndromes:
        syndromes.add_row(
            str(Fraction(syndrome.j)),
            str(syndrome.w),
            f"{syndrome.probability:.6f}",
            f"{ideal.get((syndrome.j, syndrome.w), 0):.6f}",
        )
    return syndromes
