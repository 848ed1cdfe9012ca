"""The best values of a few keys of a config, each within its bounds."""

from gpg.studies.design.result import Design
from gpg.studies.design.study import design

__all__ = ["Design", "design"]
