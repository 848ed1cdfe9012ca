"""The named codes, and what any code corrects."""

from dataclasses import dataclass
from typing import Any

from gpg.codes import ORTHONORMALITY_TOLERANCE, distance
from gpg.config.document import parse_value
from gpg.config.load import load_config
from gpg.config.text import user_path

# The shortest of each family and distance.
NAMED_CODES = (
    *("(2,2,1)", "Q(1,1,1,-)", "(2,2,1)+1"),
    *("Q(2,1,2,-)", "Pollatsek-Ruskai", "(3,3,1)", "bgm(3,3,1)", "Q(3,1,4,+)"),
    *("(4,4,1)", "Q(4,2,4,-)", "(5,5,1)", "bgm(5,5,2)"),
)


@dataclass(frozen=True)
class CodeFacts:
    """`code` is the config's section. Its `amplitudes` have the axes (logical value, weight).

    It corrects up to `insertions_and_deletions` in all, in any mixture, or else arbitrary errors
    on `qubit_errors` unknown qubits.
    """

    label: str
    code: dict[str, Any]
    qubits: int
    distance: int
    insertions_and_deletions: int
    qubit_errors: int
    summary: str
    amplitudes: tuple[tuple[complex, ...], ...]


def _summary(size: int) -> str:
    if size < 3:
        return "1 insertion or 1 deletion" if size == 2 else "nothing"
    errors = (size - 1) // 2
    return (
        f"{size - 1} insertions and deletions in all, or {errors} qubit error{'s' * (errors > 1)}"
    )


def describe(written: str) -> CodeFacts:
    """The facts about a code, given as a value of the key `code` or as a config's path."""
    is_path = written.lower().endswith((".yaml", ".yml", ".json")) or (
        "," not in written and user_path(written).is_file()
    )
    config = load_config(written if is_path else {"code": parse_value(written, "CODE")})
    code, section = config.experiment.code, config.resolved["code"]
    if section is None:
        raise config.origin.error((), "has no code")
    size = distance(code)
    summary = _summary(size)
    if "amplitudes" in section and (near := distance(code, ORTHONORMALITY_TOLERANCE)) > size:
        summary += f" exactly; but for the amplitudes' rounding, {_summary(near)}"
    corrected = size - 1, (size - 1) // 2
    return CodeFacts(code.label, section, code.qubits, size, *corrected, summary, code.amplitudes)
