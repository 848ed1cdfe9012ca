"""An experiment's pulses as named tables, and the way back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from gpg.arrays import Real
from gpg.protocol.builder import Builder, Gate
from gpg.protocol.compile import compile_with
from gpg.protocol.experiment import Experiment, Tuned
from gpg.protocol.tables import construction


@dataclass(frozen=True, eq=False)
class Design:
    """`gates` and `loops` are those of the tables that may be changed, with their qubit counts."""

    tables: dict[str, Real]
    gates: dict[str, Gate]
    loops: dict[str, int]


def with_tables(experiment: Experiment, tables: Mapping[str, Real]) -> Experiment:
    rows = tuple((name, tuple(map(tuple, table.tolist()))) for name, table in tables.items())
    return replace(experiment, tuned=Tuned(construction(experiment), rows))


def design_of(experiment: Experiment) -> Design:
    builder = Builder(experiment)
    compile_with(builder)
    return Design(dict(builder.tables.used), builder.gates, builder.loops)
