"""What tuning gives: its result, its report, and the folder that holds them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpg.config.load import Config
from gpg.config.write import tuned_config, write_yaml
from gpg.display import Tabulated
from gpg.files import locked_folder, write_atomically
from gpg.gates.circuit import Circuit, EchoedCircuit, PlainCircuit, SmoothCircuit
from gpg.gates.entangler import EchoedEntangler
from gpg.protocol.compile import choices_of
from gpg.protocol.experiment import Experiment
from gpg.protocol.parameters import Choice, Levels
from gpg.protocol.result import Score
from gpg.studies.tune.objective import Values
from gpg.version import __version__

TUNED, REPORT = "tuned.yaml", "report.txt"


class Candidate(NamedTuple):
    """`score` is what `run` reports for the `experiment`, and `error` the planned infidelity."""

    values: Values
    experiment: Experiment
    score: Score
    error: float


@dataclass(frozen=True, eq=False)
class Tuning(Tabulated):
    """`before` and `after` have the figures of `run`, and `config` is what tuned.yaml holds.

    Examples:
        >>> config = {"code": [2, 2], "experiment": "encode", "noise": {"loss": 1e-3}}
        >>> tuning: gpg.Tuning = gpg.tune(config, seconds=0.5)
        >>> again = gpg.run(tuning.config)
        >>> abs(again.entanglement_fidelity - tuning.after.entanglement_fidelity) < 1e-6
        True
    """

    before: Score
    after: Score
    interrupted: bool
    version: str
    report: str = field(repr=False)
    config: dict[str, Any] = field(repr=False)


def _figures(score: Score, chi: float) -> dict[str, str]:
    return {
        "entanglement infidelity": f"{1 - score.entanglement_fidelity:.3e}",
        "code-space leakage": f"{score.leakage:.3e}",
        "mean duration·|chi|": f"{score.duration * abs(chi):.4g}",
        "mean GPG count": f"{score.gpg_count:.4g}",
        "peak photons": f"{score.peak_photons:.4g}",
        "numerical error": f"{score.numerical_error:.0e}",
    }


def _described(choice: Choice) -> str:
    if isinstance(value := choice.value, Levels):
        return ", ".join(f"{m:g}" for m in value.m)
    if isinstance(value, SmoothCircuit):
        return f"{value.gpg_count}, twist {np.abs(value.stored_rows[:, 0]).sum():.3f}"
    if isinstance(value, EchoedCircuit | PlainCircuit):
        rows = value.table[value.photons > 0].tolist()
        loops, count = [value.loop(row, choice.qubits) for row in rows], len(rows)
    elif isinstance(value, EchoedEntangler):
        loops, count = [value.loop(choice.qubits)], value.loops
    else:
        assert not isinstance(value, Circuit)
        loops, count = [value.loop], 1
    time = sum(abs(angle) for loop in loops for angle in loop.angles)
    return f"{count}, {time:.3f}, {value.peak(choice.qubits):.1f}"


def _parts(candidate: Candidate) -> dict[str, str]:
    choices, protocol = choices_of(candidate.experiment), candidate.experiment.protocol
    parts = {name: _described(choices[name]) for name in candidate.values}
    for key in ("j_pointer", "trotter_rounds") if protocol.j_measurement == "trotter" else ():
        value = getattr(protocol, key)
        parts[f"protocol.{key}"] = "auto" if value is None else f"{value:.4g}"
    return parts


def _table(title: str, before: dict[str, str], after: dict[str, str]) -> str:
    names = before | after
    rows = [(title, "before", "after"), *((n, before.get(n, ""), after.get(n, "")) for n in names)]
    first, second, third = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "".join(f"{a:<{first}}  {b:>{second}}  {c:>{third}}\n" for a, b, c in rows)


def tuning_of(config: Config, before: Candidate, after: Candidate, interrupted: bool) -> Tuning:
    chi = config.experiment.device.chi
    text = _table("", _figures(before.score, chi), _figures(after.score, chi)) + "\n"
    if before.values:
        text += _table("loops, coupling time·|chi|, photons", _parts(before), _parts(after))
    else:
        text += "This experiment's pulses have no free parameter.\n"
    written, played = tuned_config(config, after.experiment), after.experiment
    infidelity = 1 - before.score.entanglement_fidelity
    aim, config_aim = (e.error_aimed_at(infidelity) for e in (played, config.experiment))
    share = f"{100 * played.relative_tolerance:g}%"
    if aim < config_aim:
        written.pop("tolerance", None)
        written["relative_tolerance"] = share
        text += f"\nTo show a gain, these runs and {TUNED} have a relative tolerance of {share}.\n"
    elif aim > config_aim:
        text += f"\nTo keep to the time, these runs had a relative tolerance of {share}.\n"
    return Tuning(before.score, after.score, interrupted, __version__, text, written)


class TuningFolder:
    def __init__(self, path: Path) -> None:
        self._path, self._written = path, False

    def write(self, tuning: Tuning) -> None:
        if not self._written:
            self._keep_earlier()
        self._written = True
        infidelity = 1 - tuning.after.entanglement_fidelity
        comment = f"Tuned by gpgsim {tuning.version}: entanglement infidelity {infidelity:.3e}."
        write_yaml(self._path / TUNED, tuning.config, comment)
        write_atomically(self._path / REPORT, tuning.report.encode())

    def _keep_earlier(self) -> None:
        """An earlier run's pulses may be the better ones, so its files get a number."""
        files = [self._path / name for name in (TUNED, REPORT)]
        for number in count(1):
            copies = {file: file.with_stem(f"{file.stem}.{number}") for file in files}
            if not any(copy.exists() for copy in copies.values()):
                break
        for file in filter(Path.is_file, files):
            write_atomically(copies[file], file.read_bytes())


@contextmanager
def tuning_folder(out: Path) -> Iterator[TuningFolder]:
    with locked_folder(out, "tune"):
        yield TuningFolder(out)
