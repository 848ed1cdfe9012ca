"""`gpgsim budget`."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpg.cli.options import AsJson, ConfigPath, EngineOption, Overrides
from gpg.cli.output import console, load, print_json, progress_console, table
from gpg.progress import showing

if TYPE_CHECKING:
    from rich.table import Table

    from gpg.studies.budget import Budget

Folder = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Also draw the charts into this folder.")
]
_BAR_WIDTH = 12


def budget(
    config: ConfigPath,
    overrides: Overrides = None,
    as_json: AsJson = False,
    out: Folder = None,
    engine: EngineOption = None,
) -> None:
    """Split the infidelity by cause and by stage."""
    loaded = load(config, overrides, engine)

    from gpg.studies import budget as study

    if out is not None:
        # Before the runs, so that a folder that cannot be made costs nothing.
        out.mkdir(parents=True, exist_ok=True)
    errors = progress_console()
    with showing():
        result = study.budget(loaded)
    if as_json:
        print_json(result)
    else:
        _print(result)
    if out is not None:
        from gpg.plots.budget import plot_budget

        for path in plot_budget(result, out):
            (errors if as_json else console()).print(str(path), soft_wrap=True)


def _print(result: "Budget") -> None:
    from gpg.studies.budget.labels import breakdowns, pauli_labels, syndrome_label

    show = console().print
    show(f"entanglement infidelity  {result.total:.3e}")
    show(f"of which leakage         {result.leakage:.3e}")
    show(f"numerical error          {result.numerical_error:.0e}")
    for kind, breakdown in breakdowns(result).items():
        show()
        show(_shares(kind, breakdown.rows, result.total))
    # Two qubits' 16 columns are too wide for a terminal; the JSON and the chart have them.
    if len(result.transfer_matrix) == 4:
        show("\nPauli transfer matrix")
        show(_matrix("out \\ in", pauli_labels(4), pauli_labels(4), result.transfer_matrix, ".6f"))
    if confusion := result.confusion:
        show(f"\nSyndromes (j, w), misreported with probability {confusion.assignment_error:.3e}")
        true, reported = (map(syndrome_label, s) for s in (confusion.true, confusion.reported))
        show(_matrix("true \\ reported", true, reported, confusion.matrix, ".2e"))


def _shares(kind: str, rows: list[tuple[str, float]], total: float) -> "Table":
    shares = table(kind, "infidelity", "share")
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
