"""Where an experiment's infidelity comes from."""

from gpg.studies.budget.study import Budget, budget

__all__ = ["Budget", "budget"]
