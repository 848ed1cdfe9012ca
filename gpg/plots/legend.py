"""A legend for a strip of its own, one column of a page wide, that knows how tall it must be."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.artist import Artist
from matplotlib.figure import SubFigure

_LETTERS_ACROSS = 64
_LETTERS_OF_A_HANDLE = 9
_INCHES_A_LINE = 0.118
_INCHES_BETWEEN_ROWS = 0.055


@dataclass(frozen=True)
class Legend:
    handles: Sequence[Artist]
    labels: Sequence[str]
    title: str = ""
    stacked: bool = False

    @property
    def _rows(self) -> int:
        if self.stacked:
            return len(self.labels)
        lines = (line for label in self.labels for line in label.split("\n"))
        longest = max(len(re.sub(r"\\times|[$^{}]", "", line)) for line in lines)
        return math.ceil(
            len(self.labels) / max(1, _LETTERS_ACROSS // (longest + _LETTERS_OF_A_HANDLE))
        )

    @property
    def height(self) -> float:
        """In inches."""
        lines = sorted(label.count("\n") + 1 for label in self.labels)[-self._rows :]
        lines += [1] * bool(self.title)
        return _INCHES_A_LINE * sum(lines) + _INCHES_BETWEEN_ROWS * (len(lines) + 0.5)

    def draw(self, strip: SubFigure) -> None:
        strip.set_facecolor("none")
        strip.legend(
            self.handles,
            self.labels,
            title=self.title,
            loc="upper center",
            ncols=math.ceil(len(self.labels) / self._rows),
            columnspacing=1.2,
            handletextpad=0.5,
            borderaxespad=0,
            borderpad=0.1,
        )
