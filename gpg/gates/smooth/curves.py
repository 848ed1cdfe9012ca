"""Picks the fitted curve for a strength, scales it to be exact, and plays it."""

import math
from functools import lru_cache
from itertools import count, pairwise
from typing import NamedTuple

from gpg.errors import InputError
from gpg.gates.lowering import BUSY, IDLE, PulseTrain
from gpg.gates.sequencer import Sequencer
from gpg.gates.smooth.fit import Curve, Echo, fitted_curve
from gpg.gates.smooth.plan import (
    ALONE,
    Pattern,
    flip_for,
    plan_for,
)
from gpg.gates.smooth.task import BUSY_TWIST, IDLE_TWIST, Z_ANGLES, Task
from gpg.gates.timing import nearest_tick, zz_twist

# Curves are fitted for twists in steps of this ratio, from the smallest up, and then scaled.
_STEP, _SMALLEST_TWIST = 2 ** (1 / 12), 2**-9
_NEGLIGIBLE_TWIST, _NEGLIGIBLE_ERROR = 1e-4, 1e-6
_REPEATS = (2, 4)


class Fitted(NamedTuple):
    pattern: Pattern
    echo: Echo
    curve: Curve
    twist: float
    cost: float

    def scaled_to(self, twist: float) -> Curve:
        """The curve for a smaller twist, which grows as the square of its size but for Kerr."""
        curve, reached = self.curve, self.twist
        for _ in range(3):
            if twist * reached <= 0:
                return curve.scaled(0.0)
            curve = curve.scaled(math.sqrt(twist / reached))
            reached = float(self.echo.angles(curve)[0])
        return curve


@lru_cache(maxsize=1024)
def _fitted_at(task: Task, twist: float) -> Fitted:
    """A long curve closes badly, so a large twist may do better as repeats of a short one."""

    def fit(repeats: int) -> Fitted:
        curve = fitted_curve(echo := task.echo(repeats), twist)
        reached = float(echo.angles(curve)[0])
        cost = echo.cost(curve, reached) * abs(twist / reached)
        return Fitted(task.pattern * repeats, echo, curve, reached, cost)

    best = fit(1)
    for repeats in _REPEATS:
        is_clean = (
            best.cost < 1.15 * best.echo.decay * best.echo.duration(best.curve) + _NEGLIGIBLE_ERROR
        )
        if is_clean or (repeated := fit(repeats)).cost >= best.cost:
            break
        best = repeated
    return best


def at_least(task: Task, twist: float) -> Fitted:
    """The first fit on the grid of twists that is at least this strong."""
    first = math.ceil(math.log(max(1.005 * abs(twist), _SMALLEST_TWIST), _STEP))
    for step in count(first):
        fitted = _fitted_at(task, math.copysign(_STEP**step, twist))
        if fitted.twist / math.copysign(1, twist) >= abs(twist):
            return fitted
        if step > first + 12:
            break
    device = task.setting.environment.device
    key = "max_drive" if task.setting.device.max_photons < device.max_photons else "max_photons"
    raise InputError(
        f"device.{key}: is too low for a smooth loop with a twist of {abs(twist):.2g} on "
        f"{task.qubits} qubits. Raise it, or try `protocol.loops: echoed`"
    )


def _add_curves(train: PulseTrain, task: Task, pattern: Pattern, curve: Curve) -> None:
    train.composite = flip_for(task.setting, task.qubits)
    time = nearest_tick(train.device, curve.duration / abs(train.device.chi))
    for turn, (before, after) in zip(curve.turns, pairwise((pattern[0], *pattern)), strict=True):
        train.flip(before[BUSY] != after[BUSY], before[IDLE] != after[IDLE])
        train.drive(turn * curve.kicks, time, bool(task.supports))


def zz_over_loops(task: Task) -> float:
    """How fast ZZ twists, over how fast long curves do. Their branches part, which dims them."""
    setting, device = task.setting, task.setting.device
    largest_m = (task.qubits + setting.idle.qubits * (task.pattern is not ALONE)) / 2
    fastest = plan_for(setting, task.qubits).photons / (18 * largest_m)
    return abs(device.zz / device.chi) / 2 / fastest


def _despite_zz(task: Task, wanted: float) -> tuple[Fitted, Curve]:
    """Curves that, with ZZ meanwhile, give exp(-i wanted Jz²) or exp(-i wanted Jz Jz')."""
    setting, device = task.setting, task.setting.device

    def needed(fitted: Fitted) -> float:
        if not (device.zz_between if task.supports else device.zz):
            return wanted
        _add_curves(train := PulseTrain(setting), task, fitted.pattern, fitted.curve)
        if task.supports:
            return wanted - device.zz_between * train.alignment
        return wanted - zz_twist(device, train.pulses, "data") - setting.zz_in_a_rotation

    # The curve's duration decides what ZZ adds, and so how strong the curve has to be.
    fitted = at_least(task, wanted)
    for attempt in range(8 if zz_over_loops(task) < 1 else 1):
        share = (twist := needed(fitted)) / fitted.twist
        if (0.8 if attempt < 2 else 0.0) <= share <= 1 or abs(twist) < _NEGLIGIBLE_TWIST:
            return fitted, fitted.scaled_to(twist)
        fitted = at_least(task, twist * (1 if attempt < 2 else _STEP**attempt))
    raise InputError(
        f"device.zz: twists {task.qubits} qubits about as fast as a smooth loop of "
        f"{device.max_photons:.3g} photons can. Raise device.max_photons, or set "
        "`protocol.loops: echoed`"
    )


def play_curves(sequencer: Sequencer, task: Task, wanted: float, flipped: bool) -> None:
    setting, (fitted, curve) = task.setting, _despite_zz(task, wanted)
    angles, train = fitted.echo.angles(curve).tolist(), sequencer.train(flipped)
    _add_curves(train, task, fitted.pattern, curve)
    for register, place in enumerate(Z_ANGLES):
        train.light_shift[register] += train.first_signs[register] * angles[place]
    if setting.resets_after_loops(task.qubits):
        train.reset()
    sequencer.take(train)
    busy, idle = sequencer.left_twists
    sequencer.left_twists = busy + sum(angles[BUSY_TWIST:]), idle + angles[IDLE_TWIST]
