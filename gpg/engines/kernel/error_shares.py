"""An excursion's tolerance, and the error that is booked against it."""

from collections.abc import Sequence

from gpg.model.segments import Segment


class ErrorShares:
    """Shares a tolerance among the timed segments, so that what one saves, the next may use."""

    def __init__(self, tolerance: float, segments: Sequence[Segment]) -> None:
        self.error, self._tolerance = 0.0, tolerance
        self._claims = 1.0 + self.claims(segments)

    @staticmethod
    def claims(segments: Sequence[Segment]) -> float:
        return sum(1 for segment in segments if segment.duration or any(segment.rotations))

    def allowance(self, claims: float) -> float:
        left = max(self._tolerance - self.error, self._tolerance / 100)
        allowance = left * min(1.0, max(claims, 0.1) / max(self._claims, 1e-9))
        self._claims -= claims
        return allowance
