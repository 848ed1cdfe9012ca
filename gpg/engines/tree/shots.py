"""A schedule's mean over its drift and its standard deviations, as a weighted sum of shots."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from gpg.arrays import Real
from gpg.model.calibration import miscalibrate_device, miscalibrate_pulse
from gpg.model.device import Calibration, Environment, Spread, Variation
from gpg.model.ensemble import Effort, Registers, average
from gpg.model.program import Schedule
from gpg.model.pulses import REGISTERS, Drive, Insert, Rotate, names
from gpg.progress import stage

_Result = TypeVar("_Result")
# After so many shots, an error of 1% of the drift's effect will do.
_SHOTS = 100
# The sizes of the shots' weights add up to about this.
_SUM_OF_WEIGHTS = 2.5
# If a fringe turns by more radians than this in a standard deviation, two coarse rules may agree
# by chance. So it gets this many shots for each radian, unless that would be more than the most.
_FAST_FRINGE, _SHOTS_PER_RADIAN, _MOST_SHOTS = 3.0, 8, 3000


def only_drifts(schedule: Schedule) -> bool:
    return not any(spread.deviation for spread in vars(schedule.variation).values())


def is_one_shot(schedule: Schedule) -> bool:
    return schedule.drift == Calibration() and only_drifts(schedule)


def shot_tolerance(schedule: Schedule, tolerance: float) -> float:
    """Half of the tolerance is left to the averaging, whose weights magnify a shot's error."""
    return tolerance if is_one_shot(schedule) else tolerance / 2 / _SUM_OF_WEIGHTS


def common_phase_variance(drift: Calibration) -> float:
    """That of the phase which drive and homodyne share, given their difference.

    It turns the mode's state and changes nothing else, so the shots leave it out.
    """
    drive, homodyne = drift.displacement_phase**2, drift.homodyne_phase**2
    return drive * homodyne / (drive + homodyne) if drive else 0.0


def _shot(schedule: Schedule, error: Calibration, variation: Variation) -> Schedule:
    """The ensemble gives the difference of the two phases as an error of the homodyne's."""
    if drive := schedule.drift.displacement_phase**2:
        share = error.homodyne_phase * drive / (drive + schedule.drift.homodyne_phase**2)
        error = replace(
            error, displacement_phase=-share, homodyne_phase=error.homodyne_phase - share
        )
    return replace(
        schedule,
        pulses=tuple(miscalibrate_pulse(pulse, error) for pulse in schedule.pulses),
        device=miscalibrate_device(schedule.device, error),
        variation=variation,
        drift=Calibration(),
    )


def _with_deviations_as_drift(environment: Environment) -> Environment:
    """For a single qubit the two are the same, and a drift is integrated to any order."""
    drift, variation = environment.drift, environment.variation
    for name in ("chi", "qubit_frequency", "rotation_angle"):
        deviation, drifted = getattr(variation, name).deviation, getattr(drift, name)
        # Two factors multiply, and their product is not normal. A residual coupling does not drift.
        is_additive = name == "qubit_frequency" or not (drifted or environment.device.residual_chi)
        if deviation and is_additive:
            drift = replace(drift, **{name: math.hypot(drifted, deviation)})
            variation = replace(variation, **{name: Spread()})
    return replace(environment, drift=drift, variation=variation)


def _unechoed_time(schedule: Schedule, register: str) -> float:
    """The time over which a detuning turns this register's qubits, less what π pulses undo."""
    total = signed = 0.0
    for pulse in schedule.pulses:
        rotates = isinstance(pulse, Rotate) and names(pulse.register, register)
        angle = pulse.angle if isinstance(pulse, Rotate) and rotates else 0.0
        if math.cos(angle) < -1 + 1e-6:
            signed = -signed
        elif angle or (isinstance(pulse, Drive) and any(getattr(pulse, register))):
            total, signed = total + abs(signed) + pulse.duration, 0.0
        else:
            signed += pulse.duration
    return total + abs(signed)


def _fringe_radians(schedule: Schedule, drift: Calibration, registers: Registers) -> float:
    """The most by which a standard deviation of the qubits' frequency turns any coherence."""
    sizes = registers.data + registers.inserted, registers.ancilla
    times = (_unechoed_time(schedule, register) for register in REGISTERS)
    return drift.qubit_frequency * sum(n * time for n, time in zip(sizes, times, strict=True))


def over_shots(
    schedule: Schedule,
    play: Callable[[Schedule], _Result],
    figures: Callable[[_Result], Real],
    tolerance: float,
) -> tuple[list[tuple[float, _Result]], float]:
    """Each shot's weight and result, and the error of their weighted sum.

    The `figures` are those for which the sum is refined. They must be linear in the state.
    """
    if is_one_shot(schedule):
        return [(1.0, play(schedule))], 0.0
    inserted = sum(isinstance(pulse, Insert) for pulse in schedule.pulses)
    registers = Registers(schedule.qubits, inserted, schedule.ancilla_qubits)
    environment = Environment(schedule.device, schedule.noise, schedule.variation, schedule.drift)
    if sum(registers) == 1:
        environment = _with_deviations_as_drift(environment)

    @cache
    def result(error: Calibration, device: Environment) -> _Result:
        return play(_shot(schedule, error, device.variation))

    radians = _fringe_radians(schedule, environment.drift, registers)
    needed = _SHOTS_PER_RADIAN * radians * (radians > _FAST_FRINGE)
    is_resolved = needed <= _MOST_SHOTS
    with stage("averaging"):
        mean = average(
            lambda error, device: figures(result(error, device)),
            environment,
            registers,
            Calibration(),
            exact_lists=True,
            effort=Effort(
                tolerance / 2, lambda: _SHOTS, has_fringes=True, fewest_runs=needed * is_resolved
            ),
        )
    shots = [(member.weight, result(*member[1:])) for member in mean.members]
    if is_resolved:
        return shots, mean.error
    # The mean of a fringe that is not resolved is known only to lie among the shots.
    scatter = float(np.ptp([figures(shot) for _, shot in shots], axis=0).max())
    return shots, max(mean.error, min(scatter, 1.0))
