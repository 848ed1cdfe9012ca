"""The `code` and `protocol.output_code` sections."""

from fractions import Fraction
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from gpg import codes
from gpg.config.document import Problem
from gpg.config.fields import SPLIT_CODE, Amplitudes, Choice, Number, Section
from gpg.config.limits import MAX_QUBITS
from gpg.config.states import pairs

_Name = Literal["gnu", "pollatsek_ruskai", "bgm"]
_Size = Annotated[int, Number(low=2, high=MAX_QUBITS, whole=True)]
_Count = Annotated[int, Number(low=1, high=MAX_QUBITS, whole=True)]
_Scale = Annotated[float, Number(low=1)]
# For each kind of output code: the keys that it needs, and those that it may have.
_KEYS = {
    "gnu": (("g", "n"), ("u", "name")),
    "bgm": (("b", "g"), ("m", "name")),
    "pollatsek_ruskai": ((), ("name",)),
    "amplitudes": (("amplitudes",), ()),
}


def code_longhand(written: Any) -> Any:
    """[g, n, u] is short for a mapping, and so is (g,n,u), which is how results name a code."""
    if isinstance(written, str) and written.count(",") in (1, 2):
        written = written.strip("() ").split(",")
    elif isinstance(written, str) and written.startswith("("):
        raise Problem(SPLIT_CODE)
    if isinstance(written, list) and len(written) in (2, 3):
        return dict(zip("gnu", written, strict=False))
    return {} if written is None else written


def output_code_longhand(written: Any) -> Any:
    """A bare name is short for a mapping too."""
    named = isinstance(written, str) and "," not in written and "(" not in written
    return {"name": written} if named else code_longhand(written)


def _check_size(qubits: float) -> None:
    if qubits > MAX_QUBITS:
        raise Problem(f"the code has {qubits:g} qubits, more than the limit of {MAX_QUBITS}")


def _gnu_code(g: int, n: int, u: float) -> codes.GnuCode:
    _check_size(g * n * u)
    qubits = round(g * n * u)
    if abs(g * n * u - qubits) > 1e-6:
        nearest = f"u: {Fraction(qubits, g * n)} gives {qubits}"
        raise Problem(f"g·n·u = {g * n * u:.8g} is not a whole number of qubits; {nearest}", "u")
    return codes.gnu_code(g, n, qubits / (g * n))


def gnu_mapping(code: codes.GnuCode) -> dict[str, Any]:
    return {"g": code.g, "n": code.n, "u": code.u}


class CodeSection(Section):
    """A gnu code on g·n·u qubits."""

    misplaced: ClassVar[dict[str, str]] = dict.fromkeys(
        ("N", "qubits"), "the code has g·n·u qubits, so give g, n and u"
    )

    g: _Size = Field(description="The gap between the codewords' weights.")
    n: _Size = Field(description="The occupancy: the weights are 0, g, ..., g·n.")
    u: _Scale = Field(default=1.0, description="The scale. It need not be whole if g·n·u is.")

    @classmethod
    def longhand(cls, written: Any) -> Any:
        return code_longhand(written)

    @model_validator(mode="after")
    def _exists(self) -> Self:
        self.build()
        return self

    def build(self) -> codes.GnuCode:
        return _gnu_code(self.g, self.n, self.u)


class OutputCodeSection(Section):
    """A gnu code, a named code, or two codewords given by their Dicke amplitudes."""

    name: Annotated[_Name, Choice(_Name)] = Field(default="gnu", description="The code's family.")
    g: _Count = Field(default=2, description="The gap of a gnu or bgm code.")
    n: _Size = Field(default=2, description="The occupancy of a gnu code.")
    u: _Scale = Field(default=1.0, description="The scale of a gnu code.")
    b: _Count = Field(default=1, description="Of a bgm code, which has 2bm + g qubits.")
    m: _Count = Field(default=1, description="Of a bgm code.")
    amplitudes: list[Amplitudes] = Field(
        default=[],
        description="Two orthonormal codewords, each with an amplitude for every weight.",
    )

    @classmethod
    def longhand(cls, written: Any) -> Any:
        return output_code_longhand(written)

    @property
    def kind(self) -> str:
        return "amplitudes" if "amplitudes" in self.model_fields_set else self.name

    @model_validator(mode="after")
    def _exists(self) -> Self:
        needed, optional = _KEYS[self.kind]
        kind = "a code given by amplitudes" if self.kind == "amplitudes" else f"a {self.kind} code"
        for key in sorted(self.model_fields_set - {*needed, *optional}):
            raise Problem(f"is not a key of {kind}", key)
        for key in needed:
            if key not in self.model_fields_set:
                raise Problem(f"is required for {kind}, but missing", key)
        self.build()
        return self

    def build(self) -> codes.Code:
        if self.kind == "gnu":
            return _gnu_code(self.g, self.n, self.u)
        if self.kind == "pollatsek_ruskai":
            return codes.pollatsek_ruskai_code()
        if self.kind == "bgm":
            _check_size(2 * self.b * self.m + self.g)
            return codes.bgm_code(self.b, self.g, self.m)
        if len(self.amplitudes) != 2:
            raise Problem(f"expected two codewords, not {len(self.amplitudes)}", "amplitudes")
        _check_size(len(self.amplitudes[0]) - 1)
        return codes.dicke_code(self.amplitudes[0], self.amplitudes[1])

    def resolved(self) -> dict[str, Any]:
        code = self.build()
        if isinstance(code, codes.GnuCode):
            return gnu_mapping(code)
        if self.kind == "amplitudes":
            return {"amplitudes": [pairs(word) for word in code.amplitudes]}
        needed, optional = _KEYS[self.kind]
        return {key: getattr(self, key) for key in sorted((*needed, *optional))}
