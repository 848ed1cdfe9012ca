"""The `code` and `protocol.output_code` sections."""

import re
from fractions import Fraction
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from gpg import codes
from gpg.config.document import Problem
from gpg.config.fields import SPLIT_CODE, Amplitudes, Number, OneOf, Reader, Section
from gpg.config.limits import MAX_QUBITS
from gpg.config.states import pairs
from gpg.config.text import quote, tidy

_Name = Literal["gnu", "aab", "pollatsek_ruskai", "bgm"]
_Size = Annotated[int, Number(low=2, high=MAX_QUBITS, whole=True)]
_Count = Annotated[int, Number(low=1, high=MAX_QUBITS, whole=True)]
_Offset = Annotated[int, Number(low=0, high=MAX_QUBITS, whole=True)]
_Scale = Annotated[float, Number(low=1)]
# For each kind of code: the keys that it needs, and those that it may have.
_KEYS = {
    "gnu": (("g", "n"), ("u", "shift", "name")),
    "aab": (("g", "delta"), ("m", "epsilon", "name")),
    "bgm": (("b", "g"), ("m", "name")),
    "pollatsek_ruskai": ((), ("name",)),
    "amplitudes": (("amplitudes",), ()),
}
# How results name a code: by what precedes its numbers, their keys.
_LABELS = {
    "": ("gnu", ("g", "n", "u")),
    "q": ("aab", ("g", "m", "delta", "epsilon")),
    "bgm": ("bgm", ("b", "g", "m")),
}
_LABEL = re.compile(r"(q|bgm|)\s*\(?([^()]*,[^()]*)\)?\s*(?:\+\s*(\d+))?", re.IGNORECASE)


def code_longhand(written: Any) -> Any:
    """The mapping that [g, n, u], a bare name, or a label such as Q(2,1,2,-) stands for."""
    if isinstance(written, list) and len(written) in (2, 3):
        return dict(zip("gnu", written, strict=False))
    if not isinstance(written, str) or ":" in written:
        return {} if written is None else written
    if "," not in written:
        if "(" in written:
            raise Problem(SPLIT_CODE)
        return {"name": written}
    if label := _LABEL.fullmatch(tidy(written)):
        (name, keys), numbers = _LABELS[label[1].lower()], label[2].split(",")
        if len(keys) - len(numbers) in (0, 1):
            shift = {"shift": label[3]} if label[3] else {}
            named = {"name": name} if label[1] else {}
            return named | dict(zip(keys, numbers, strict=False)) | shift
    raise Problem(f"{quote(written)} names no code; `gpgsim codes` lists some")


def _check_size(qubits: float) -> None:
    if qubits > MAX_QUBITS:
        raise Problem(f"the code has {qubits:g} qubits, more than the limit of {MAX_QUBITS}")


class _Sign(Reader):
    def read(self, written: Any) -> int:
        word = tidy(str(written)).removesuffix(".0").removesuffix("1")
        if word not in ("", "+", "-") or written == "":
            raise ValueError(f"must be 1 or -1, but is {quote(written)}")
        return -1 if word == "-" else 1

    def json_schema(self) -> dict[str, Any]:
        return {"enum": [1, -1, "+", "-"]}


class CodeSection(Section):
    """A gnu code, a named code, or two codewords given by their Dicke amplitudes."""

    misplaced: ClassVar[dict[str, str]] = dict.fromkeys(
        ("N", "qubits"), "the code has g·n·u qubits, so give g, n and u"
    )

    name: Annotated[_Name, OneOf(_Name)] = Field(default="gnu", description="The code's family.")
    g: _Count = Field(default=2, description="The gap of a gnu, aab or bgm code.")
    n: _Size = Field(default=2, description="Of a gnu code, whose weights are 0, g, ..., g·n.")
    u: _Scale = Field(default=1.0, description="The scale of a gnu code. g·n·u must be whole.")
    shift: _Offset = Field(default=0, description="Added to a gnu code's weights and qubits.")
    b: _Count = Field(default=1, description="Of a bgm code, which has 2bm + g qubits.")
    m: _Count = Field(default=1, description="Of an aab or bgm code.")
    delta: _Offset = Field(default=0, description="Of an aab code: it has 2gm + delta + 1 qubits.")
    epsilon: Annotated[int, _Sign()] = Field(default=-1, description="The sign of an aab code.")
    amplitudes: list[Amplitudes] = Field(
        default=[],
        description="Two orthonormal codewords, each with an amplitude for every weight.",
    )

    @classmethod
    def longhand(cls, written: Any) -> Any:
        return code_longhand(written)

    @property
    def kind(self) -> str:
        return "amplitudes" if "amplitudes" in self.model_fields_set else self.name

    @model_validator(mode="after")
    def _exists(self) -> Self:
        needed, optional = _KEYS[self.kind]
        kinds = {"amplitudes": "a code given by amplitudes", "aab": "an aab code"}
        kind = kinds.get(self.kind, f"a {self.kind} code")
        for key in sorted(self.model_fields_set - {*needed, *optional}):
            raise Problem(f"is not a key of {kind}", key)
        for key in needed:
            if key not in self.model_fields_set:
                raise Problem(f"is required for {kind}, but missing", key)
        self.build()
        return self

    def build(self) -> codes.Code:
        if self.kind == "gnu":
            return codes.shifted_gnu_code(self.g, self.n, self._whole_scale(), self.shift)
        if self.kind == "pollatsek_ruskai":
            return codes.pollatsek_ruskai_code()
        if self.kind == "aab":
            _check_size(2 * self.g * self.m + self.delta + 1)
            return codes.aab_code(self.g, self.m, self.delta, self.epsilon)
        if self.kind == "bgm":
            _check_size(2 * self.b * self.m + self.g)
            return codes.bgm_code(self.b, self.g, self.m)
        if len(self.amplitudes) != 2:
            raise Problem(f"expected two codewords, not {len(self.amplitudes)}", "amplitudes")
        _check_size(len(self.amplitudes[0]) - 1)
        return codes.dicke_code(self.amplitudes[0], self.amplitudes[1])

    def _whole_scale(self) -> float:
        """u without its rounding."""
        if self.g < 2:
            raise Problem(f"must be at least 2 for a gnu code, but is {self.g}", "g")
        size = self.g * self.n * self.u
        _check_size(size + self.shift)
        exact = Fraction(round(size), self.g * self.n)
        if abs(size - round(size)) > 1e-6:
            nearest = f"u: {exact} gives {round(size)}"
            raise Problem(f"g·n·u = {size:.8g} is not a whole number of qubits; {nearest}", "u")
        return float(exact)

    def resolved(self) -> dict[str, Any]:
        if self.kind == "gnu":
            shift = {"shift": self.shift} if self.shift else {}
            return {"g": self.g, "n": self.n, "u": self._whole_scale()} | shift
        if self.kind == "amplitudes":
            return {"amplitudes": [pairs(word) for word in self.build().amplitudes]}
        needed, optional = _KEYS[self.kind]
        return {
            key: getattr(self, key) for key in type(self).model_fields if key in needed + optional
        }
