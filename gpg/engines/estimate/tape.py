"""Reverse-mode differentiation of the few operations that states and observables undergo."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpg.arrays import Complex


@dataclass(eq=False)
class Variable:
    """An array. The figure changes by Re <gradient, change of the array>."""

    value: Complex
    gradient: Complex | None = None

    def receive(self, gradient: Complex) -> None:
        """Adds to the gradient, summed over the axes along which the array was broadcast."""
        if axes := tuple(i for i, n in enumerate(self.value.shape) if n < gradient.shape[i]):
            gradient = gradient.sum(axis=axes, keepdims=True)
        self.gradient = gradient if self.gradient is None else self.gradient + gradient


class Channel(Protocol):
    """A linear map with parameters."""

    def apply(self, array: Complex, adjoint: bool) -> Complex: ...

    def differentiate(self, states: Complex, observables: Complex) -> None:
        """Takes note of one use, given the states and the observables just after the map."""


class Tape:
    """Does each operation once for the same operands, and remembers how to go back through it."""

    def __init__(self) -> None:
        self._known: dict[object, Variable] = {}
        self._backwards: list[tuple[Variable, Callable[[Complex], None]]] = []

    def _record(self, key: object, value: Complex, back: Callable[[Complex], None]) -> Variable:
        result = self._known[key] = Variable(value)
        self._backwards.append((result, back))
        return result

    def mapped(self, channel: Channel, operand: Variable, adjoint: bool) -> Variable:
        if known := self._known.get(key := (channel, operand, adjoint)):
            return known
        value = channel.apply(operand.value, adjoint)

        def back(gradient: Complex) -> None:
            operand.receive(carried := channel.apply(gradient, not adjoint))
            channel.differentiate(*((carried, operand.value) if adjoint else (value, gradient)))

        return self._record(key, value, back)

    def product(self, first: Variable, second: Variable, conjugate: bool = False) -> Variable:
        """Element by element, with the first conjugated if asked."""
        if known := self._known.get(key := (first, second, conjugate, "product")):
            return known
        factor = first.value.conj() if conjugate else first.value

        def back(gradient: Complex) -> None:
            share = gradient.conj() * second.value if conjugate else gradient * second.value.conj()
            first.receive(share)
            second.receive(gradient * factor.conj())

        return self._record(key, factor * second.value, back)

    def sum(self, terms: Sequence[Variable]) -> Variable:
        if known := terms[0] if len(terms) == 1 else self._known.get(tuple(terms)):
            return known

        def back(gradient: Complex) -> None:
            for term in terms:
                term.receive(gradient)

        return self._record(tuple(terms), np.sum([term.value for term in terms], axis=0), back)

    def go_back(self) -> None:
        """Carries the gradients that the last results have received back to the first operands."""
        while self._backwards:
            result, back = self._backwards.pop()
            if result.gradient is not None:
                back(result.gradient)
                result.gradient = None
