"""What every engine offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self, runtime_checkable

from gpg.arrays import Complex, Real
from gpg.engines.excursion import Action, Excursion
from gpg.engines.spins.linear_maps import SpinMap


@dataclass(frozen=True)
class Evolution:
    """The spins after an excursion, for each of its closings, not normalised.

    `pull_back` takes observables after one of the closings, and gives the same observables before
    the excursion. Only a `FactorisingEngine` must offer it.
    """

    states: list[Complex]
    error: float
    pull_back: Callable[[Complex, int], Complex] | None = None


class InfluenceTerm(NamedTuple):
    """Each register's maps, and then a factor on the elements, which depends on their branches.

    Its axes are the data's ket and bra branches, then the ancilla's.
    """

    maps: tuple[list[SpinMap], list[SpinMap]]
    factor: Complex


@dataclass(frozen=True)
class Influence:
    """A two-register excursion, from where the interaction begins, as a sum of terms.

    `afterwards` has the maps that follow the sum on each register.
    """

    terms: list[InfluenceTerm]
    error: float
    afterwards: list[list[SpinMap]]


class Engine(Protocol):
    """States are Hermitian, with axes (operator, data's element, ancilla's element).

    An engine that is not `symmetric` gets each qubit in a group of its own: see `storage`.
    """

    name: str
    symmetric: bool

    def objection(self, excursion: Excursion) -> str | None:
        """Why it cannot play the excursion, if it cannot. No term may be left out silently."""

    def memory(self, excursion: Excursion, operators: int) -> float:
        """The bytes that `evolve` is expected to need."""

    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution: ...


@runtime_checkable
class FactorisingEngine(Engine, Protocol):
    """An engine that can spare us storing two registers jointly."""

    def factorises(self, excursion: Excursion) -> bool: ...

    def influence(self, excursion: Excursion, populations: Real, tolerance: float) -> Influence:
        """`populations` bounds each branch's probability, by which the errors are weighed."""


class Follower(Protocol):
    """Spins and mode together, advanced one action at a time so that they can be looked at.

    Only the involved registers are followed, from where the interaction begins. Nothing is
    normalised. Spins have the axes (data's element, ancilla's element).
    """

    @property
    def error(self) -> float: ...

    def act(self, action: Action, with_spins: bool) -> None: ...

    def open_port(self, port: float) -> None:
        """From now on, the mode also decays at this rate."""

    def fork(self, segments: int) -> Self:
        """Returns a copy that will play this many more segments."""

    def spins(self) -> Complex:
        """Returns the state of the spins, with the mode traced out."""

    def moments(self) -> tuple[complex, float]:
        """Tr ρa and Tr ρa†a."""

    def mode(self, weights: Complex) -> Complex:
        """For each row of weights on the spins' elements, their Fock matrices summed."""
