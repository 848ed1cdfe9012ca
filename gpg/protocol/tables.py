"""Reads and checks an experiment's tuned tables. Their numbers are in units of chi."""

import hashlib
import re

import numpy as np

from gpg.arrays import Real
from gpg.codes import Code, gnu_code
from gpg.errors import InputError
from gpg.gates.circuit import AREA, COLUMNS, Circuit
from gpg.gates.loop import Loop
from gpg.gates.pointers import Probe
from gpg.protocol.experiment import Experiment

_HELD = r"(lower|upper|code|j\d+_w\d+|j\d+_of_\d+)"
_NAMES = re.compile(
    r"encode|pairs|map_[01]|ancilla|fixup(_minus)?|gate|dicke|(control|target)_(in|out)"
    rf"|(weight|j)_pointer|(pair|entangle|edge|read|pointer)_{_HELD}"
    rf"|move_{_HELD}_to_(output|{_HELD})"
)


def output_code(experiment: Experiment) -> Code:
    """The code that the logical qubit should end in."""
    code, protocol = experiment.code, experiment.protocol
    if protocol.recovery == "none":
        return code
    if protocol.recovery == "teleport":
        return protocol.output_code or code
    output = protocol.output_code or gnu_code(code.g, code.n, (code.qubits + 1) / (code.g * code.n))
    if output.qubits != code.qubits + 1:
        raise InputError(
            f"protocol.output_code: recovery `unitary` keeps all {code.qubits + 1} qubits, "
            f"but {output.label} has {output.qubits}"
        )
    return output


def _fingerprint(value: object) -> str:
    rounded = np.round(np.array(value, dtype=complex), 8) + 0j
    return hashlib.sha256(rounded.astype("<c16").tobytes()).hexdigest()[:8]


def construction(experiment: Experiment) -> str:
    """Describes all that decides which gates there are and what they must do."""
    protocol, kind = experiment.protocol, experiment.kind
    parts = [kind, f"code {experiment.code.label}"]
    if kind == "gate":
        gate = experiment.gate
        parts.append(gate if isinstance(gate, str) else f"matrix {_fingerprint(gate)}")
    if kind == "dicke":
        dicke = experiment.dicke
        parts.append(f"qubits {dicke.qubits}, weight {dicke.weight}, {dicke.method}")
    if kind in ("protocol", "syndrome"):
        parts += [protocol.j_measurement, "merged" if protocol.merge_gates else "plain"]
    if kind == "protocol":
        output = output_code(experiment)
        parts.append(f"{protocol.recovery} to {output.qubits} qubits")
        parts.append(f"codewords {_fingerprint(output.amplitudes)}")
    return ", ".join(parts)


def loop_table(loop: Loop, threshold: float = 0.0) -> Real:
    """A row for each kick: its real and imaginary parts, and the next angle or the threshold."""
    kicks = np.array(loop.kicks, dtype=complex)
    return np.column_stack([kicks.real, kicks.imag, (*loop.angles, threshold)])


def table_probe(table: Real) -> Probe:
    kicks, angles = (table[:, 0] + 1j * table[:, 1]).tolist(), table[:, 2].tolist()
    return Probe(Loop(tuple(kicks), tuple(angles[:-1])), angles[-1])


class Tables:
    """Each method gives None where the compiler's own choice stands.

    The compiler notes in `used` each table that it went by, tuned or not.
    """

    def __init__(self, experiment: Experiment) -> None:
        tuned = experiment.tuned
        if tuned and tuned.made_for != construction(experiment):
            raise InputError(
                f"tuned: these pulses were made for '{tuned.made_for}', but the config asks for "
                f"'{construction(experiment)}'. Tune again, or remove the section"
            )
        self._tables = dict(tuned.tables) if tuned else {}
        for name in self._tables:
            if not _NAMES.fullmatch(name):
                raise InputError(f"tuned.tables.{name}: no gate, loop or code has this name")
        self.used: dict[str, Real] = {}
        self._max_photons = experiment.nominal.device.max_photons

    def numbers(self, name: str, columns: int, fewest_rows: int = 1) -> Real | None:
        if (rows := self._tables.get(name)) is None:
            return None
        if len(rows) < fewest_rows or any(len(row) != columns for row in rows):
            raise InputError(
                f"tuned.tables.{name}: needs at least {fewest_rows} row(s) of {columns} numbers"
            )
        return np.array(rows, dtype=float)

    def circuit(self, name: str, qubits: int) -> Circuit | None:
        if (table := self.numbers(name, COLUMNS, 2)) is None:
            return None
        if np.any(table[:, AREA] < 0):
            raise InputError(f"tuned.tables.{name}: a photon number (third column) is negative")
        self._check_cap(name, Circuit(table).peak(qubits))
        return Circuit(table)

    def probe(self, name: str, qubits: int) -> Probe | None:
        if (table := self.numbers(name, 3, 2)) is None:
            return None
        self._check_cap(name, table_probe(table).loop.peak(qubits))
        return table_probe(table)

    def _check_cap(self, name: str, peak: float) -> None:
        if not peak <= self._max_photons:
            raise InputError(
                f"tuned.tables.{name}: these pulses reach {peak:.4g} photons, above "
                f"device.max_photons = {self._max_photons:g}. Tune again for this cap"
            )
