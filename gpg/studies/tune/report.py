"""What tuning changed."""

from dataclasses import dataclass, field
from typing import Any

from gpg.protocol.result import Score


@dataclass(frozen=True, eq=False)
class Tuning:
    """`before` and `after` have the figures of `run`, and `config` is what tuned.yaml holds."""

    before: Score
    after: Score
    interrupted: bool
    version: str
    report: str = field(repr=False)
    config: dict[str, Any] = field(repr=False)


def _figures(score: Score, chi: float) -> dict[str, str]:
    return {
        "entanglement infidelity": f"{1 - score.entanglement_fidelity:.3e}",
        "leakage": f"{score.leakage:.3e}",
        "mean duration·|chi|": f"{score.duration * abs(chi):.4g}",
        "mean GPG count": f"{score.gpg_count:.4g}",
        "peak photons": f"{score.peak_photons:.4g}",
        "numerical error": f"{score.numerical_error:.0e}",
    }


def report(before: Score, after: Score, chi: float) -> str:
    old, new = _figures(before, chi), _figures(after, chi)
    rows = [("", "before", "after"), *((name, old[name], new[name]) for name in old)]
    first, second, third = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "".join(f"{a:<{first}}  {b:>{second}}  {c:>{third}}\n" for a, b, c in rows)
