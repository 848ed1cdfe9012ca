"""What every engine offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from gpg.arrays import Complex
from gpg.engines.excursion import Excursion
from gpg.engines.spin_maps import SpinMap, apply_maps


@dataclass(frozen=True)
class Evolution:
    """The spins after an excursion, for each of its closings, not normalised.

    `pull_back` takes observables for each closing, and gives the same observables before the
    excursion. An engine that never factorises need not offer it.
    """

    states: list[Complex]
    error: float
    pull_back: Callable[[Complex, int], Complex] | None = None


@dataclass(frozen=True)
class Influence:
    """A two-register excursion, from where the interaction begins, in terms of weights alone.

    It maps ρ to Σ_r factors[r] ∘ J^r(ρ), where J(ρ) = Σ σ-_i ρ σ+_i over both registers. The axes
    of `factors` are r, then the data's ket and bra weights, then the ancilla's. `afterwards` has
    the maps that follow on each register.
    """

    factors: Complex
    error: float
    afterwards: list[list[SpinMap]]


class Engine(Protocol):
    """States are Hermitian, with axes (operator, element of each involved register)."""

    name: str

    def objection(self, excursion: Excursion) -> str | None:
        """Why this engine cannot play the excursion, if it cannot."""

    def memory(self, excursion: Excursion, operators: int) -> float:
        """The bytes that `evolve` is expected to need."""

    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution: ...


@runtime_checkable
class FactorisingEngine(Engine, Protocol):
    """An engine that can spare us storing two registers jointly."""

    def factorises(self, excursion: Excursion) -> bool: ...

    def influence(self, excursion: Excursion, tolerance: float) -> Influence: ...


def after_each_closing(maps: Sequence[Sequence[SpinMap]], states: Complex) -> list[Complex]:
    """`states` has the closings along an extra first axis."""
    played = on_each_register(maps, states.reshape(-1, *states.shape[2:]))
    return list(played.reshape(*states.shape[:2], *played.shape[1:]))


def on_each_register(
    maps: Sequence[Sequence[SpinMap]], states: Complex, adjoint: bool = False
) -> Complex:
    for axis, own in enumerate(maps, start=1):
        states = apply_maps(own, states, axis, adjoint)
    return states
