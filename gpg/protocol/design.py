"""An experiment's pulses as named tables, and the way back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from gpg.arrays import Real
from gpg.gates.pointers import Probe
from gpg.protocol.builder import Builder, Gate
from gpg.protocol.compile import compile_with
from gpg.protocol.experiment import Experiment, Tuned
from gpg.protocol.tables import construction


@dataclass(frozen=True, eq=False)
class Design:
    """The tables, and what each is for.

    `gates` are those that hold circuits, and `loops` those that hold a loop, with the number of
    qubits that it couples. The others name the intermediate codes. A pointer whose size a key pins
    has no table, and is in `pinned`.
    """

    tables: dict[str, Real]
    gates: dict[str, Gate]
    loops: dict[str, int]
    pinned: dict[str, Probe]

    def changed(self, name: str, table: Real) -> "Design":
        return replace(self, tables=self.tables | {name: table})

    @property
    def codes(self) -> dict[str, list[float]]:
        """The |m| that hold the qubit between the gates."""
        others = self.tables.keys() - self.gates.keys() - self.loops.keys()
        return {name: self.tables[name][0].tolist() for name in sorted(others)}


def with_tables(experiment: Experiment, tables: Mapping[str, Real]) -> Experiment:
    rows = tuple((name, tuple(map(tuple, tables[name].tolist()))) for name in sorted(tables))
    return replace(experiment, tuned=Tuned(construction(experiment), rows))


def design_of(experiment: Experiment) -> Design:
    builder = Builder(experiment)
    compile_with(builder)
    pinned = {name: probe for name, probe in builder.probes.items() if name not in builder.loops}
    return Design(builder.tables.used, builder.gates, builder.loops, pinned)
