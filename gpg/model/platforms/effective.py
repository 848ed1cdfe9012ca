"""What every platform derives, and the range in which a coupling counts as dispersive."""

import statistics
from dataclasses import dataclass
from typing import NamedTuple

from gpg.errors import InputError

# The largest g/|Δ| that is accepted. The critical photon number is then 4.
LARGEST_MIXING_ANGLE = 0.25


class SheetError(InputError):
    """A data sheet that has no dispersive model. `key` is the figure at fault."""

    def __init__(self, cause: str, key: str) -> None:
        super().__init__(cause)
        self.key = key


class Qubit(NamedTuple):
    """One qubit beside the mode. `name` is its place in a config's lists, such as data[0]."""

    name: str
    g: float
    detuning: float
    chi: float

    @property
    def participation(self) -> float:
        """g²/Δ², the share of the qubit's excitation that is in the mode, and the reverse."""
        return (self.g / self.detuning) ** 2


class Derived(NamedTuple):
    """The value of a config's dotted key, and where it comes from."""

    key: str
    value: float
    source: str


class NeglectedTerm(NamedTuple):
    """With n photons, it shifts one qubit's frequency by up to `coefficient` × n^`power`."""

    name: str
    coefficient: float
    power: int


class Mixing(NamedTuple):
    """Two transitions, `detuning` apart, that exchange an excitation with this matrix element."""

    first: str
    second: str
    coupling: float
    detuning: float

    @property
    def share(self) -> float:
        """The probability with which an eigenstate has its excitation in the other transition."""
        splitting = (self.detuning**2 + 4 * self.coupling**2) ** 0.5
        return float(1 - abs(self.detuning) / splitting) / 2


@dataclass(frozen=True)
class EffectiveModel:
    """`qubits` lists the data register first. `derived` has keys of `device` and `noise`.

    `pair_zz` has each pair's ZZ, which the model replaces by means. `collisions` are between two
    qubits, and `upper_transitions` are those above a qubit's own that the mode couples to.
    """

    qubits: tuple[Qubit, ...]
    derived: tuple[Derived, ...]
    neglected: tuple[NeglectedTerm, ...]
    pair_zz: tuple[float, ...] = ()
    collisions: tuple[Mixing, ...] = ()
    upper_transitions: tuple[Mixing, ...] = ()

    @property
    def chi(self) -> float:
        return statistics.fmean(qubit.chi for qubit in self.qubits)

    @property
    def least_detuning(self) -> float:
        return min(abs(qubit.detuning) for qubit in self.qubits)

    @property
    def chi_sensitivity(self) -> float:
        """|d ln chi / dΔ|. chi goes as 1/Δ, and for a transmon also as 1/(Δ + anharmonicity)."""
        upper = (1 / abs(transition.detuning) for transition in self.upper_transitions)
        return 1 / self.least_detuning + max(upper, default=0.0)

    def register(self, name: str) -> list[Qubit]:
        return [qubit for qubit in self.qubits if qubit.name.startswith(name)]

    @property
    def critical_photons(self) -> float:
        """Δ²/4g² of the qubit for which it is least."""
        return 1 / (4 * max(qubit.participation for qubit in self.qubits))


def check_dispersive(transition: str, g: float, detuning: float, key: str) -> None:
    """Raises SheetError for `key` if the transition is too near the mode."""
    if g > LARGEST_MIXING_ANGLE * abs(detuning):
        raise SheetError(
            f"{transition} is only {abs(detuning) / g:.2g} times its coupling from the mode, so it "
            f"is not dispersive: that needs at least {1 / LARGEST_MIXING_ANGLE:g} times",
            key,
        )


def no_coupling_gives(chi: float, reachable: float, qubit: str) -> SheetError:
    """`reachable` is the qubit's chi at the strongest coupling that is still dispersive."""
    if chi * reachable <= 0:
        sign = "negative" if reachable < 0 else "positive"
        return SheetError(f"no g gives this sign: at its detuning, {qubit} has a {sign} chi", "chi")
    return SheetError(
        f"no g gives it: {qubit} reaches only {reachable / chi:.2g} of this chi before its "
        "coupling stops being dispersive",
        "chi",
    )
