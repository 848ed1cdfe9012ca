"""The parameters of an experiment's pulses, and the tables in which a config holds them.

Their numbers are in units of chi.
"""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias, TypeVar, cast

import numpy as np

from gpg.errors import InputError
from gpg.gates.circuit import Circuit
from gpg.gates.entangler import MOST_LOOPS, EchoedEntangler
from gpg.gates.goals import Goal
from gpg.gates.kinds import LOOP_KINDS
from gpg.gates.kinds.plain_entangler import PlainEntangler
from gpg.gates.loop import Loop
from gpg.gates.pointers import Pointer
from gpg.gates.setting import Setting
from gpg.knill_laflamme import error_name
from gpg.protocol.experiment import Experiment, Table, Tuned
from gpg.protocol.loop_choice import (
    COMPENSATED_FORMAT,
    loops_of,
    setting_of,
    without_platform_terms,
)

_HELD = r"(lower|upper|code|direct|j\d+_w\d+|(j\d+(_m\d+)?|parity)_of_\d+(_single)?)"
_NAMES = re.compile(
    r"(twists_)?(encode|pairs|map_[01]|(ancilla|fixup)(_minus|_direct)?|gate|dicke|state|entangle"
    rf"|(control|target)_(in|out)|(weight|j)_pointer|(pair|entangle|edge|read|pointer)_{_HELD}"
    rf"|move_{_HELD}_to_(output|{_HELD})|fixup_{_HELD}"
    r"|(basis|tilt)_parity_of_\d+|readings_direct|pointer_direct_(weight|0|1)"
    r"|(map|pointer)_(spaces|parity|m[m\d_]+)_of_\d+)"
)
# Between more qubits than this, an entangler's table of three numbers stands for one with resets.
_MOST_QUBITS_WITHOUT_RESETS = 12


@dataclass(frozen=True)
class Levels:
    """A choice among few values, such as the m at which the qubit is held, or is read."""

    m: tuple[float, ...]


@dataclass(frozen=True)
class KnownTwists(Levels):
    """The κ of the exp(-iκ Jz²) that a register gets before a gate and after it, while it waits.

    The gate's goals include them, so that they need no loops of their own.
    """

    @classmethod
    def of(cls, before: float = 0.0, after: float = 0.0) -> "KnownTwists":
        return cls((before, after))

    @property
    def before(self) -> float:
        return self.m[0]

    @property
    def after(self) -> float:
        return self.m[1]


NO_TWISTS = KnownTwists.of()
Parameter: TypeAlias = Circuit | Pointer | EchoedEntangler | PlainEntangler | Levels
_Parameter = TypeVar("_Parameter", bound=Parameter)


@dataclass(frozen=True, eq=False)
class Choice:
    """A parameter, and what it is for.

    Its loops couple `qubits`, in `setting`. A circuit has `goals`. What is `pinned` is settled by
    a key of the protocol or by the cap, and has no table.
    """

    value: Parameter
    qubits: int
    setting: Setting
    goals: Sequence[Goal] = ()
    pinned: bool = False


def _fingerprint(value: object) -> str:
    rounded = np.round(np.array(value, dtype=complex), 8) + 0j
    return hashlib.sha256(rounded.astype("<c16").tobytes()).hexdigest()[:8]


def construction(experiment: Experiment) -> str:
    """Describes all that decides which gates there are and what they must do."""
    protocol, kind = experiment.protocol, experiment.kind
    parts = [kind, f"code {experiment.code.label}"]
    if experiment.code.is_anonymous:
        parts.append(f"amplitudes {_fingerprint(experiment.code.amplitudes)}")
    if kind == "gate":
        gate = experiment.gate
        parts.append(gate if isinstance(gate, str) else f"matrix {_fingerprint(gate)}")
    if kind == "state":
        parts.append(f"amplitudes {_fingerprint(experiment.state)}")
    if kind == "dicke":
        dicke = experiment.dicke
        parts.append(f"qubits {dicke.qubits}, weight {dicke.weight}, {dicke.method}")
    if kind in ("protocol", "syndrome"):
        parts += [protocol.j_measurement, "merged" if protocol.merge_gates else "plain"]
        if (counts := (experiment.deletion.count, experiment.insertion.count)) != (0, 1):
            parts.append(error_name(*counts))
    if kind == "protocol":
        output = experiment.output_code
        parts.append(f"{protocol.recovery} to {output.qubits} qubits")
        parts.append(f"codewords {_fingerprint(output.amplitudes)}")
        parts += ["count"] * (protocol.readout == "count")
    # Format 1 has only one kind of loop, and does not name it.
    loops = loops_of(experiment)
    return ", ".join(parts + [loops] * (LOOP_KINDS[loops].table_format > 1))


def has_table(value: Parameter) -> bool:
    """Whether a table can hold the value. It has no place for a plain entangler's repeats."""
    return not isinstance(value, PlainEntangler) or value.repeats == 1


def _may_imply_resets(experiment: Experiment) -> bool:
    """Whether an entangler's table needs a fourth number, to say if resets stand around it."""
    device, resets = experiment.nominal.device, experiment.protocol.reset_after_gates
    return bool(device.reset_time) and not device.dispersive_shifts(False)[0] and resets is None


def _table_of(value: Parameter, states_resets: bool) -> Table:
    """A loop has a row a displacement: its two parts, and the next angle or the thresholds."""
    if isinstance(value, Circuit):
        return tuple(map(tuple, value.stored_rows.tolist()))
    if isinstance(value, Levels):
        return (value.m,)
    if isinstance(value, EchoedEntangler):
        return (
            (
                value.angle,
                value.photons,
                float(value.loops),
                *[float(value.between_resets)] * states_resets,
            ),
        )
    last = value.thresholds if isinstance(value, Pointer) else (0.0,)
    ends = (*((angle,) for angle in value.loop.angles), last)
    return tuple((z.real, z.imag, *end) for z, end in zip(value.loop.kicks, ends, strict=True))


def with_parameters(experiment: Experiment, values: Mapping[str, Parameter]) -> Experiment:
    """The experiment with these in place of the compiler's choices."""
    states_resets = _may_imply_resets(experiment)
    tables = tuple((name, _table_of(values[name], states_resets)) for name in sorted(values))
    setting = setting_of(experiment)
    is_compensated = setting.environment != without_platform_terms(setting.environment)
    version = max(setting.kind.table_format, COMPENSATED_FORMAT * is_compensated)
    return replace(experiment, tuned=Tuned(construction(experiment), tables, version))


class TunedParameters:
    """An experiment's tables, checked as they are read."""

    def __init__(self, experiment: Experiment) -> None:
        tuned = experiment.tuned
        if tuned and tuned.made_for != construction(experiment):
            raise InputError(
                f"tuned: these pulses were made for '{tuned.made_for}', but the config asks for "
                f"'{construction(experiment)}'. Tune again, or remove the section"
            )
        self.tables = dict(tuned.tables) if tuned else {}
        for name in self.tables:
            if not _NAMES.fullmatch(name):
                raise InputError(f"tuned.tables.{name}: no gate, loop or code has this name")
        self._max_photons = experiment.nominal.device.max_photons
        self._implies_resets = _may_imply_resets(experiment)

    def get(
        self, name: str, kind: type[_Parameter], qubits: int, count: int = 1
    ) -> _Parameter | None:
        """The parameter in this table, if there is one. It has `count` levels or thresholds."""
        if (rows := self.tables.get(name)) is None:
            return None
        if kind is EchoedEntangler and list(map(len, rows)) == [3]:
            rows = ((*rows[0], self._implies_resets and qubits > _MOST_QUBITS_WITHOUT_RESETS),)
        try:
            value = _parsed(rows, kind, count)
            n = 0.0 if isinstance(value, Levels) else value.peak(qubits)
            if not n <= self._max_photons:
                raise InputError(
                    f"these pulses reach {n:.4g} photons, above device.max_photons = "
                    f"{self._max_photons:g}. Tune again for this cap"
                )
        except InputError as error:
            raise InputError(f"tuned.tables.{name}: {error}") from None
        return cast(_Parameter, value)


def _parsed(rows: Table, kind: type, count: int) -> Parameter:
    def require(fewest_rows: int, columns: int, last: int | None = None) -> None:
        lengths = [columns] * (len(rows) - 1) + [last or columns]
        if len(rows) < fewest_rows or list(map(len, rows)) != lengths:
            more = f", and {last} in the last" if last and last != columns else ""
            raise InputError(f"needs at least {fewest_rows} row(s) of {columns} numbers{more}")

    if issubclass(kind, Circuit):
        require(2, len(kind.STORED_COLUMNS))
        if np.any((circuit := kind.of_stored_rows(np.array(rows, dtype=float))).photons < 0):
            raise InputError(f"a photon number (column {kind.SHAPE_PARAMETERS + 1}) is negative")
        return circuit
    if kind is KnownTwists:
        require(1, 2)
        return KnownTwists(rows[0])
    if kind is Levels:
        require(1, count)
        return Levels(rows[0])
    if kind is EchoedEntangler:
        if len(rows) != 1 or len(rows[0]) != 4:
            raise InputError("needs one row of 3 numbers, or of 4")
        angle, photons, loops, between_resets = rows[0]
        if not angle or photons < 0 or loops % 1 or not 1 <= loops <= MOST_LOOPS:
            raise InputError(f"needs an angle, a photon number, and 1 to {MOST_LOOPS} loops")
        return EchoedEntangler(angle, photons, int(loops), bool(between_resets))
    require(2, 3, 2 + count)
    loop = Loop(tuple(complex(*row[:2]) for row in rows), tuple(row[2] for row in rows[:-1]))
    if any(low >= high for low, high in pairwise(rows[-1][2:])):
        raise InputError("the thresholds in the last row must rise")
    return Pointer(loop, rows[-1][2:]) if kind is Pointer else PlainEntangler(loop)
