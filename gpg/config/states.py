"""Qubit states and logical gates, as they are written and written back."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Any, get_args

import numpy as np

from gpg.config.document import parse_value
from gpg.config.fields import ComplexNumber, OneOf, Reader, array_of
from gpg.config.text import quote, tidy
from gpg.errors import InputError
from gpg.model.pulses import CARDINAL_STATES, QubitDensity, pure_qubit
from gpg.protocol.experiment import GateName, Matrix2

# Matrices copied from a paper or a printout carry about four digits.
_TYPED_ACCURACY = 1e-3
_ROUNDING = 1e-12
_COMPLEX = ComplexNumber()
_MATRIX_SCHEMA = array_of(array_of(_COMPLEX.json_schema(), 2), 2)
_NAMED: dict[str, QubitDensity] = {
    "0": pure_qubit(1, 0),
    "1": pure_qubit(0, 1),
    "+": pure_qubit(1, 1),
    "-": pure_qubit(1, -1),
    "+i": pure_qubit(1, 1j),
    "-i": pure_qubit(1, -1j),
    "mixed": ((0.5, 0j), (0j, 0.5)),
}


def pairs(numbers: Iterable[complex]) -> list[list[float]]:
    """Complex numbers as [re, im], with no negative zero."""
    return [[float(number.real) + 0.0, float(number.imag) + 0.0] for number in numbers]


def normalised(amplitudes: list[complex]) -> tuple[complex, ...]:
    norm = math.hypot(*map(abs, amplitudes))
    if norm == 0:
        raise ValueError("the amplitudes are all zero")
    return tuple(amplitudes if abs(norm - 1) < _ROUNDING else [a / norm for a in amplitudes])


def _state_name(written: Any) -> str:
    return tidy(str(written)).lower().removeprefix("|").rstrip(">⟩")


def _two_amplitudes(written: Any, names: Iterable[str]) -> tuple[complex, complex]:
    if written == [None]:
        raise ValueError('a bare - starts a list in YAML; write "-" in quotes')
    if not isinstance(written, list) or len(written) != 2:
        expected = f"{' '.join(names)} or two amplitudes [[re, im], [re, im]]"
        raise ValueError(f"expected {expected}, not {quote(written)}")
    zero, one = normalised([_COMPLEX.read(amplitude) for amplitude in written])
    return zero, one


def parse_state(text: str) -> tuple[complex, complex]:
    """The amplitudes of a pure state that is given on the command line."""
    if _state_name(text) in CARDINAL_STATES:
        return CARDINAL_STATES[_state_name(text)]
    written = parse_value(text, "state")
    try:
        return _two_amplitudes(written, CARDINAL_STATES)
    except ValueError as error:
        raise InputError(f"state: {error}") from None


def is_matrix(written: Any) -> bool:
    rows = written if isinstance(written, list) and len(written) == 2 else [None]
    return all(isinstance(row, list) and len(row) == 2 for row in rows)


def _matrix(written: Any) -> Matrix2:
    if not is_matrix(written):
        raise ValueError("expected two rows of two entries, each a real number or [re, im]")
    a, b, c, d = (_COMPLEX.read(entry) for row in written for entry in row)
    return (a, b), (c, d)


def _as_tuples(matrix: Any) -> Matrix2:
    (a, b), (c, d) = matrix.tolist()
    return (a, b), (c, d)


def _density_matrix(written: Any) -> QubitDensity:
    matrix = np.array(_matrix(written))
    if abs(matrix - matrix.conj().T).max() > _TYPED_ACCURACY:
        raise ValueError("the density matrix is not Hermitian")
    matrix = (matrix + matrix.conj().T) / 2
    weights, vectors = np.linalg.eigh(matrix)
    if abs(weights.sum() - 1) > _TYPED_ACCURACY:
        raise ValueError(f"the density matrix has trace {weights.sum():g}, not 1")
    if weights[0] < -_TYPED_ACCURACY:
        raise ValueError(f"the density matrix has the negative eigenvalue {weights[0]:g}")
    if weights[0] < -_ROUNDING or abs(weights.sum() - 1) > _ROUNDING:
        weights = weights.clip(0)
        matrix = (vectors * weights / weights.sum()) @ vectors.conj().T
        matrix = (matrix + matrix.conj().T) / 2
    return _as_tuples(matrix)


class AmbiguousState(tuple[tuple[complex, complex], tuple[complex, complex]]):
    """Read as two [re, im] amplitudes, from four numbers that are also another state's matrix."""


def _pure_state(written: Any) -> QubitDensity:
    state = pure_qubit(*_two_amplitudes(written, [*_NAMED, "{density_matrix: ...}"]))
    with suppress(ValueError):
        if not np.allclose(_density_matrix(written), state, rtol=0, atol=1e-9):
            return AmbiguousState(state)
    return state


class _QubitState(Reader):
    def read(self, written: Any) -> QubitDensity:
        if isinstance(written, dict) and list(written) == ["density_matrix"]:
            return _density_matrix(written["density_matrix"])
        if isinstance(written, str | int | float):
            name = _state_name(int(written) if written in (0.0, 1.0) else written)
            if name in _NAMED and not isinstance(written, bool):
                return _NAMED[name]
        # Two [re, im] amplitudes have no complex entries.
        if is_matrix(written) and any(isinstance(x, list) for row in written for x in row):
            return _density_matrix(written)
        return _pure_state(written)

    def json_schema(self) -> dict[str, Any]:
        density = {
            "type": "object",
            "properties": {"density_matrix": _MATRIX_SCHEMA},
            "required": ["density_matrix"],
            "additionalProperties": False,
        }
        return {"anyOf": [{"enum": [*_NAMED, 0, 1]}, array_of(_COMPLEX.json_schema(), 2), density]}


class _Gate(Reader):
    names = OneOf(GateName)

    def read(self, written: Any) -> str | Matrix2 | None:
        if written is None:
            return None
        if not isinstance(written, list):
            return self.names.read(written)
        matrix = np.array(_matrix(written))
        left, singular, right = np.linalg.svd(matrix)
        defect = abs(singular - 1).max()
        if defect > _TYPED_ACCURACY:
            raise ValueError(f"the matrix is not unitary: a singular value is {defect:.2g} from 1")
        return _as_tuples(matrix if defect < _ROUNDING else left @ right)

    def json_schema(self) -> dict[str, Any]:
        return {"anyOf": [{"enum": [*get_args(GateName), None]}, _MATRIX_SCHEMA]}


State = Annotated[QubitDensity, _QubitState()]
Gate = Annotated[GateName | Matrix2 | None, _Gate()]


def exact_state(state: QubitDensity) -> Any:
    """The written form that reads back as the very same numbers."""
    for name, named in _NAMED.items():
        if state == named:
            return name
    return {"density_matrix": [pairs(row) for row in state]}


def portable_state(state: QubitDensity) -> Any:
    """Two amplitudes if the state is pure, which is all that another simulator may know."""
    (zero, coherence), (mirrored, one) = state
    if abs(zero * one - coherence * mirrored) > 1e-15 or abs(zero + one - 1) > _ROUNDING:
        return exact_state(state)
    column = (zero, mirrored) if abs(zero) >= abs(one) else (coherence, one)
    return pairs(normalised(list(column)))
