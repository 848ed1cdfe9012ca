"""Optimises an experiment's pulses for its device and noise."""

from gpg.studies.tune.output import Tuning
from gpg.studies.tune.study import tune

__all__ = ["Tuning", "tune"]
