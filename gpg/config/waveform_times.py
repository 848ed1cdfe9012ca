"""The step of times that rise evenly, to within the digits with which they were written."""

import math

import numpy as np

from gpg.arrays import Real
from gpg.config.waveform_table import Table


def even_step(table: Table) -> tuple[float, float]:
    """The step of the table's times, and by how much their rounding may have changed it."""
    times = table.columns["time"]
    gaps = np.diff(times)
    step = float(times[-1] - times[0]) / len(gaps)
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    # Times that were added up, or measured, jitter a little.
    jitter = np.minimum(1e-4 * usual + 1e-5 * np.abs(times[1:]), usual / 4)
    uneven = (gaps <= 0) | ((np.abs(gaps - usual) > jitter) & (usual > 0))
    rounding = _rounding(times, step, int(uneven.sum())) if step > 0 else np.zeros_like(times)
    # The line through the first and the last time inherits their rounding.
    allowed = rounding + np.linspace(rounding[0], rounding[-1], len(times))
    off_line = np.abs(times - np.linspace(times[0], times[-1], len(times))) > allowed
    if uneven.any() and (step <= 0 or off_line.any()):
        # The first gap that rounding does not explain, if there is one.
        beyond = uneven & (np.abs(gaps - usual) > 2 * (rounding[1:] + rounding[:-1]))
        row = int(np.argmax(beyond if beyond.any() else uneven))
        cause = f"{times[row + 1]:.10g} follows {times[row]:.10g}"
        cause += f", but the step is {usual:.6g}" * (usual > 0)
        raise table.error("time", row + 1, f"is uneven: {cause}. Times must rise in equal steps")
    return step, float(rounding[0] + rounding[-1]) / len(gaps)


def _are_multiples(times: Real, unit: Real | float) -> bool:
    counts = times / unit
    return bool(np.all(np.abs(counts - counts.round()) <= 1e-6 + 1e-15 * np.abs(counts)))


def _rounding(times: Real, step: float, uneven_gaps: int) -> Real:
    """Half of each time's last digit, be it a fixed decimal or a fixed significant digit."""
    places = 10.0 ** (math.ceil(math.log10(step)) - np.arange(8))
    decimal = next((place for place in places if _are_multiples(times, place)), 0.0)
    # In 0, 10, 20, 31 the last time is wrong and not rounded: coarse rounding would recur.
    if decimal > step / (3 if uneven_gaps >= 3 else 20):
        return np.zeros_like(times)
    leading = 10.0 ** np.floor(np.log10(np.maximum(np.abs(times), 1e-9 * step)) + 1e-12)
    digits = (leading / 10**count for count in range(2, 9))
    significant = next((last for last in digits if _are_multiples(times, last)), 0.0)
    single_precision = np.minimum(1.2e-7 * np.abs(times), step / 4)
    return np.asarray(np.maximum(np.maximum(decimal, significant), single_precision) / 2)
