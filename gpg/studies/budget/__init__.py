"""The error budget: what each cause, stage, register and pulse time takes from the fidelity."""

from gpg.studies.budget.result import Budget
from gpg.studies.budget.study import budget

__all__ = ["Budget", "budget"]
