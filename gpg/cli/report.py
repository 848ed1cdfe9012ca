"""What the commands print on standard output: tables, or one JSON value."""

import dataclasses
import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpg.progress import note

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from gpg.config.load import Config
    from gpg.protocol.experiment import Experiment
    from gpg.results import PlayResult, RunResult
    from gpg.studies.budget import Budget
    from gpg.studies.catalogue import CodeFacts
    from gpg.studies.derive import Derivation, DerivedKey
    from gpg.studies.export import Exported

_BAR_WIDTH = 12


def console() -> "Console":
    from rich.console import Console

    # Wide in a pipe, so that a log holds whole lines.
    width = None if sys.stdout.isatty() else 160
    return Console(markup=False, emoji=False, highlight=False, width=width)


def table(*headers: str, numbers_from: int = 1) -> "Table":
    """A plain table, whose columns from `numbers_from` on are aligned to the right."""
    from rich import box
    from rich.table import Table

    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(headers))
    for index, header in enumerate(headers):
        justify: Any = "right" if index >= numbers_from else "left"
        made.add_column(header, justify=justify, overflow="fold")
    return made


def _jsonable(value: Any) -> Any:
    if hasattr(value, "data_vars"):
        value = {name: value[name].values for name in ("time", *value.data_vars)}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    if isinstance(value, complex):
        return [_jsonable(value.real), _jsonable(value.imag)]
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {f.name: _jsonable(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def print_json(value: Any) -> None:
    """A complex number becomes [re, im]. JSON has no infinity, so that becomes null."""
    print(json.dumps(_jsonable(value), allow_nan=False))


def print_paths(paths: Iterable[Path], beside_json: bool = False) -> None:
    """Beside a JSON value they go to standard error, so that the value stands alone."""
    for path in paths:
        (note if beside_json else print)(str(path))


def print_config(config: "Config") -> None:
    """The experiment's title, and how each value with a unit was read."""
    from gpg.config.load import conversions

    console().print(_title(config.experiment))
    if found := conversions(config):
        echo = table("key", "written", "read as", "against chi", numbers_from=4)
        for reading in found:
            echo.add_row(reading.key, reading.written, reading.meaning, reading.against_chi)
        console().print("", echo)


def print_run(config: "Config", result: "RunResult") -> None:
    for part in _run_tables(config, result):
        console().print("", part)


def _title(experiment: "Experiment") -> str:
    from gpg.knill_laflamme import error_name

    code = f"the {experiment.code.label} code, {experiment.code.qubits} qubits"
    protocol = experiment.protocol
    if experiment.kind == "gate":
        name = experiment.gate if isinstance(experiment.gate, str) else "unitary"
        return f"Logical {name} on {code}"
    if experiment.kind == "dicke":
        qubits = experiment.dicke.qubits or experiment.code.qubits
        return f"Dicke state on {qubits} qubits, by {experiment.dicke.method}"
    if experiment.kind == "state":
        return f"Symmetric state on {experiment.code.qubits} qubits"
    if experiment.kind == "encode":
        return f"Encoding into {code}"
    errors = error_name(experiment.deletion.count, experiment.insertion.count)
    route = f"{protocol.j_measurement} J²" if experiment.is_one_gnu_insertion else errors
    if experiment.kind == "syndrome":
        return f"Syndrome measurement on {code}: {route}"
    output = experiment.output_code
    onto = f" onto {output.label}" if protocol.output_code or output != experiment.code else ""
    recovery = "no recovery" if protocol.recovery == "none" else f"{protocol.recovery}{onto}"
    task = "Insertion correction" if experiment.is_one_gnu_insertion else "Error correction"
    if experiment.is_one_gnu_insertion and protocol.recovery == "direct":
        route = errors  # It does not measure J².
    return f"{task} on {code}: {route}, {recovery}"


def _run_tables(config: "Config", result: "RunResult") -> Iterator["Table"]:
    if any(syndrome.j is not None for syndrome in result.syndromes):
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
    if result.optimal_fidelity is not None and result.optimal_fidelity < 1:
        rows["optimal recovery"] = result.optimal_fidelity
    for name, fidelity in rows.items():
        fidelities.add_row(name, f"{fidelity:.6f}", f"{max(1 - fidelity, 0):.2e}")
    yield fidelities

    duration = f"{result.duration * abs(config.experiment.device.chi):.4g} / |chi|"
    if config.has_units:
        duration = f"{result.duration * 1e6:.4g} us = {duration}"
    summary = table("", "", numbers_from=2)
    if result.assignment_error is not None:
        summary.add_row("assignment error", f"{result.assignment_error:.2e}")
    summary.add_row("code-space leakage", f"{max(result.leakage, 0):.2e}")
    if result.level_error is not None:
        summary.add_row("third-level leakage", f"{result.level_leakage:.2e}")
        summary.add_row("third-level error", f"{result.level_error:.2e}")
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
            str(Fraction(syndrome.j or 0)),
            str(syndrome.w),
            f"{syndrome.probability:.6f}",
            f"{ideal.get((syndrome.j, syndrome.w), 0):.6f}",
        )
    return syndromes


def print_derivation(result: "Derivation", has_units: bool) -> None:
    from gpg.config.units import frequency_text

    if not result.derived:
        console().print("Nothing is derived: the config has no `platform` and no `noise.t2_star`.")
        return
    chi = abs(result.device["chi"])
    keys = table("key", "value", "against chi", "from", numbers_from=4)
    for derived in result.derived:
        source = derived.source + "; replaced by the config's own" * derived.replaced
        keys.add_row(derived.key, *_derived_size(derived, chi, has_units), source)
    console().print(keys)
    if result.critical_photons is None:
        return

    def span(*values: float) -> str:
        ends = (frequency_text(end, has_units) for end in (min(values), max(values)))
        return " to ".join(dict.fromkeys(ends))

    limits, cap = table("", "", numbers_from=2), result.device["max_photons"]
    limits.add_row("g", span(*result.g["data"], *result.g["ancilla"]))
    limits.add_row("critical photon number", f"{result.critical_photons:.4g}")
    limits.add_row("photon cap", f"{cap:.4g}, {cap / result.critical_photons:.2g} of the critical")
    if result.zz_range:
        limits.add_row("ZZ of the pairs", span(*result.zz_range))
    if result.cooperativity:
        limits.add_row("cooperativity g²/(κγ)", f"{result.cooperativity:.3g}")
    if result.port_relaxation:
        chance = f"{result.port_relaxation:.2%} in each reading, without a Purcell filter"
        limits.add_row("relaxation through the port", chance)
    left_out = table("left out of the model", "a qubit's shift at the cap", "against chi × cap")
    for name, shift in result.neglected.items():
        left_out.add_row(name, span(shift), f"{shift / (chi * cap):.2g}")
    console().print("", limits, "", left_out)


def _derived_size(derived: "DerivedKey", chi: float, has_units: bool) -> tuple[str, str]:
    """The value as a data sheet would give it, and in units of chi."""
    from gpg.config.units import frequency_text, time_text

    if isinstance(value := derived.value, dict):
        offsets = [offset for register in value.values() for offset in register]
        return f"{min(offsets):+.2%} to {max(offsets):+.2%}", ""
    if derived.key == "device.max_photons":
        return f"{value:.4g}", ""
    text = frequency_text(value, has_units)
    if derived.key.startswith("noise.") and has_units and value:
        text = f"1/({time_text(1 / value)})"
    return text, f"{value / chi:.3g} |chi|"


def print_codes(listed: Iterable["CodeFacts"]) -> None:
    codes = table("code", "qubits", "distance", "corrects", "in a config", numbers_from=5)
    for facts in listed:
        written = ", ".join(f"{key}: {value}" for key, value in facts.code.items())
        sizes = str(facts.qubits), str(facts.distance)
        codes.add_row(facts.label, *sizes, facts.summary, f"{{{written}}}")
    console().print(codes)


def print_code(facts: "CodeFacts") -> None:
    summary = table("", "", numbers_from=2)
    summary.add_row("code", facts.label)
    summary.add_row("qubits", str(facts.qubits))
    summary.add_row("distance", str(facts.distance))
    summary.add_row("corrects", facts.summary)
    words = table("weight", "|0_L>", "|1_L>", numbers_from=0)
    for weight, pair in enumerate(zip(*facts.amplitudes, strict=True)):
        if any(pair):
            shown = (f"{x if x.imag else x.real:z.6f}" if x else "" for x in pair)
            words.add_row(str(weight), *shown)
    console().print(summary, "", words)


def print_play(result: "PlayResult") -> None:
    summary = table("", "", numbers_from=2)
    summary.add_row("probability", f"{result.probability:.6g}")
    summary.add_row("photons", f"{result.photons:.6g}")
    summary.add_row("numerical error", f"{result.numerical_error:.1e}")
    if result.averaging_error:
        summary.add_row("of which from averaging", f"{result.averaging_error:.1e}")
    summary.add_row("engines", ", ".join(result.engines) or "none needed")
    weights = table("weight", "probability", numbers_from=0)
    for weight, probability in enumerate(result.weight_probabilities):
        weights.add_row(str(weight), f"{max(probability, 0):.6f}")
    spins = table("j", "probability", numbers_from=0)
    highest = Fraction(len(result.weight_probabilities) - 1, 2)
    for step, probability in enumerate(result.j_probabilities):
        spins.add_row(str(highest - step), f"{max(probability, 0):.6f}")
    console().print(summary, "", weights, "", spins)
    if (trace := result.trace) is not None:
        columns = {f"time ({result.time_unit})" if result.time_unit else "time": trace["time"]}
        columns |= {"photons": trace["photons"]}
        columns |= {"Re <a>": trace["amplitude"].real, "Im <a>": trace["amplitude"].imag}
        columns |= {name: trace[name] for name in ("jx", "jy", "jz", "probability")}
        means = table(*columns, numbers_from=0)
        for time, *row in zip(*(series.values for series in columns.values()), strict=True):
            means.add_row(f"{time:.6g}", *(f"{value:z.6f}" for value in row))
        console().print("", means)


def print_export(exported: "Exported") -> None:
    print(f"{exported.program}: the program with its branches")
    for files, kind in ((exported.paths, "schedule"), (exported.waveforms, "waveform file")):
        if files:
            print(f"{files[0].parent}: {len(files)} {kind}{'s' * (len(files) > 1)}")
    for file in exported.controller:
        print(f"{file}: for the controller")


def print_budget(result: "Budget") -> None:
    from gpg.studies.budget.result import breakdowns, pauli_labels, syndrome_label

    show = console().print
    show(f"entanglement infidelity  {result.total:.3e}")
    show(f"code-space leakage       {result.leakage:.3e}")
    show(f"numerical error          {result.numerical_error:.0e}")
    for kind, breakdown in breakdowns(result).items():
        show()
        header = "gain without it" if breakdown.are_gains else "infidelity"
        show(_shares(kind, header, breakdown.rows, result.total))
    # Two qubits' 16 columns are too wide for a terminal; the JSON and the chart have them.
    if len(result.transfer_matrix) == 4:
        show("\nPauli transfer matrix")
        show(_matrix("out \\ in", pauli_labels(4), pauli_labels(4), result.transfer_matrix, ".6f"))
    if confusion := result.confusion:
        show(f"\nSyndromes (j, w), misreported with probability {confusion.assignment_error:.3e}")
        true, reported = (map(syndrome_label, s) for s in (confusion.true, confusion.reported))
        show(_matrix("true \\ reported", true, reported, confusion.matrix, ".2e"))


def _shares(kind: str, header: str, rows: list[tuple[str, float]], total: float) -> "Table":
    shares = table(kind, header, "share")
    shares.add_column("")
    longest = max(abs(value) for _, value in rows) or 1.0
    for name, value in rows:
        bar = ("#" if value > 0 else "-") * round(_BAR_WIDTH * abs(value) / longest)
        shares.add_row(name, f"{value:.2e}", f"{value / total:z.1%}" if total else "", bar)
    return shares


def _matrix(
    corner: str,
    rows: Iterable[str],
    columns: Iterable[str],
    values: Iterable[Iterable[float]],
    style: str,
) -> "Table":
    matrix = table(corner, *columns)
    for name, row in zip(rows, values, strict=True):
        matrix.add_row(name, *(f"{value:z{style}}" for value in row))
    return matrix
