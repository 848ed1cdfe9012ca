"""Smooth loops: a closed curve of the mode, a flip, and the same curve negated.

Each curve twists the sum of the coupled registers' m, and the flips echo its light shift.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import count, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from gpg.arrays import Real
from gpg.errors import InputError
from gpg.gates.circuit import SmoothCircuit
from gpg.gates.entangler import CrossPhase, Support
from gpg.gates.kinds.interface import Choose, LoopKind
from gpg.gates.loop import HEADROOM
from gpg.gates.lowering import BUSY, IDLE, PulseTrain
from gpg.gates.rotations import Composite, flip_error
from gpg.gates.sequencer import Sequencer
from gpg.gates.setting import Setting
from gpg.gates.smooth_fit import Curve, Echo, fitted_curve
from gpg.gates.synthesis import Conditions, conditions_at
from gpg.gates.timing import nearest_tick, peak_over_mean, rotation_duration, zz_twist
from gpg.model.branches import Branches
from gpg.model.program import Step
from gpg.model.segments import Segment
from gpg.model.terms import equation_of

# Which way up the busy and the idle register are during each curve.
Pattern: TypeAlias = tuple[tuple[int, int], ...]
_ALONE: Pattern = ((1, 1), (-1, 1))
_TOGETHER: Pattern = ((1, 1), (-1, -1))
# Twists the sum and then the difference of the two m, so that their product drops out.
_BESIDE_A_STATE: Pattern = (*_TOGETHER, (1, -1), (-1, 1))
# A pattern's curves take about this time, in 1/chi, for each root of twist over photons.
_PACE = {_ALONE: 4.3, _BESIDE_A_STATE: 5.8}
# Curves are fitted for twists in steps of this ratio, from the smallest up, and then scaled.
_STEP, _SMALLEST_TWIST = 2 ** (1 / 12), 2**-9
# By whether the register is alone. The rest is room for the light that earlier layers have left.
_SHARE_OF_CAP = {True: 0.99, False: 0.96}
_NEGLIGIBLE_TWIST = 1e-4
# Beyond this `_zz_over_loops`, the largest twists of a protocol take far too long.
_MOST_ZZ = 0.25
_REPEATS = (2, 4)
# The phases are smooth in m, so these many values stand for a larger register's.
_MOST_BRANCHES = 8
_PHOTONS_AT_A_FLIP = 0.1
# Without noise, a time 1/chi is worth this much infidelity.
_SLOWEST_DECAY = 1e-6
# The places, among `Echo.functions`, of the twists and z rotations beside the wanted phase.
_Z_ANGLES, _IDLE_TWIST, _BUSY_TWIST = (2, 3), 4, 5


class _Plan(NamedTuple):
    """A typical layer, of the twist 2/N. Times are in 1/chi.

    `decay` is the infidelity in a unit of the curves' time, from the spins and the mode.
    """

    photons: float
    curves_time: float
    decay: float


def _pattern(setting: Setting, qubits: int) -> Pattern:
    echoes_idle = setting.stray_chi or setting.echoes_frequency(qubits)
    return _BESIDE_A_STATE if setting.idle.holds_state and echoes_idle else _ALONE


def _typical_twist(qubits: int) -> float:
    return 2 / max(qubits, 2)


@lru_cache(maxsize=256)
def _plan(setting: Setting, qubits: int) -> _Plan:
    pattern, twist, device = _pattern(setting, qubits), _typical_twist(qubits), setting.device
    coupled = (qubits, setting.idle.qubits * (pattern is not _ALONE))
    # The variance of the branches' amplitudes, for curves that are circles.
    distance = twist / (math.pi * len(pattern)) * sum(size * (size + 2) / 12 for size in coupled)

    def plan(photons: float) -> _Plan:
        decay = setting.decay(qubits) + photons * setting.scattering(qubits)
        decay += distance * (setting.loss + 2 * photons * setting.mode_dephasing)
        return _Plan(photons, _PACE[pattern] * math.sqrt(twist / photons), decay)

    def gate_error(photons: float) -> float:
        _, time, decay = plan(photons)
        # The fit allows for Kerr's mean field, and its squeezing cancels to first order.
        shear = device.kerr / device.chi * photons * time / len(pattern)
        return qubits * (time * decay + qubits * shear**4)

    return plan(setting.best_photons(gate_error, 2))


def _drive_limit(setting: Setting) -> float:
    """In units of chi. Without `max_drive`, it is the drive that displaces to the cap."""
    device = setting.environment.device
    if device.max_drive or not (time := setting.device.displacement_time):
        return (device.max_drive or math.inf) / abs(device.chi)
    peak = peak_over_mean(device.pulse_shape) * math.sqrt(device.max_photons)
    return peak / (time * abs(device.chi))


def _flip(setting: Setting, qubits: int) -> Composite:
    return setting.flip(qubits, _PHOTONS_AT_A_FLIP)


def _power_of_two(value: float) -> float:
    return float(2.0 ** round(math.log2(value)))


@dataclass(frozen=True)
class _Task:
    """A twist of the busy register, or with `supports` a phase in the product of both m."""

    setting: Setting
    qubits: int
    supports: tuple[Support, Support] | None = None

    @property
    def pattern(self) -> Pattern:
        return _TOGETHER if self.supports else _pattern(self.setting, self.qubits)

    def _branches(self) -> tuple[Real, Real, Real]:
        """The busy and the idle register's m, and each branch's share.

        The photon cap holds for all weights, so those outside a support have a small share too.
        """
        idle, axes = self.setting.idle, []
        sizes = self.qubits, idle.qubits * idle.holds_state
        for size, support in zip(sizes, self.supports or ((), ()), strict=True):
            m = np.linspace(-size / 2, size / 2, min(size + 1, _MOST_BRANCHES))
            if not 0 < len(support) <= _MOST_BRANCHES:
                axes.append((m, np.ones(len(m))))
            else:
                m = np.union1d(m, support)
                axes.append((m, np.where(np.isin(m, support), 1.0, 0.1)))
        (busy, busy_shares), (other, other_shares) = axes
        shares = np.outer(busy_shares, other_shares).ravel()
        return np.repeat(busy, len(other)), np.tile(other, len(busy)), shares / shares.sum()

    def _rates(self, pattern: Pattern, busy: Real, idle: Real) -> tuple[Real, Real]:
        """ω and K in units of chi, in each curve and each flip. The frame follows the carrier."""
        setting, device = self.setting, self.setting.device
        on, off = device.coupling_factor(True), device.coupling_factor(False)
        branches = Branches(
            np.array([np.append(busy, 0), np.append(idle, 0) + (setting.idle.m or 0)])
        )
        curve = Segment(0.0, coupling=(on, on if self.supports else off))
        stretches = [(curve, np.array(pattern[0]))]
        for before, after in pairwise(np.array(pattern)):
            stretches += [(Segment(0.0, coupling=(off, off)), (before + after) / 2), (curve, after)]
        equation = equation_of(setting.environment)
        rows = (
            branches.frequencies(segment, equation, signs.tolist()) for segment, signs in stretches
        )
        rates = np.array([np.broadcast_arrays(*row) for row in rows]) / abs(device.chi)
        return rates[:, 0, :-1] - rates[:, 0, -1:], rates[:, 1, :-1].copy()

    def echo(self, repeats: int) -> Echo:
        """Each repeat of the pattern starts out negated, to cancel the light that the last left."""
        setting, device, pattern = self.setting, self.setting.device, self.pattern * repeats
        negations = [
            repeat.bit_count() + index
            for repeat in range(repeats)
            for index in range(len(self.pattern))
        ]
        chi, (busy, idle, shares) = abs(device.chi), self._branches()
        wanted = busy * idle if self.supports else busy**2
        functions = [wanted, 1 + 0 * busy, busy, idle, idle**2, *[busy**2] * bool(self.supports)]
        flipped = np.diff(pattern, axis=0) != 0
        flip, plan = _flip(setting, self.qubits), _plan(setting, self.qubits)
        detuning = setting.stray_chi * device.rotation_time / math.pi
        one_qubit = flip_error(flip, device.pulse_shape, detuning, 0.0)
        flip_time = chi * device.rotation_time * sum(setting.flip_parts(flip))
        loss = (
            setting.environment.noise.loss if setting.closure_loss is None else setting.closure_loss
        )
        shortest = max(device.shortest_pulse, 2 * setting.environment.device.displacement_time)
        return Echo(
            math.pi * np.array(negations),
            *self._rates(pattern, busy, idle),
            shares=shares,
            functions=np.array(functions).T,
            flip_errors=one_qubit * flipped @ (self.qubits, setting.idle.qubits),
            flip_times=flip_time * flipped.any(axis=1),
            # The rates are rounded, so that the points of a sweep share their curves.
            damping=_power_of_two(loss / chi) if loss / chi * plan.curves_time > 1e-3 else 0.0,
            decay=_power_of_two(max(plan.decay, _SLOWEST_DECAY)),
            max_photons=plan.photons * _SHARE_OF_CAP[self.pattern is _ALONE],
            max_drive=_drive_limit(setting) * HEADROOM,
            shortest=chi * shortest,
            clock=chi * device.clock,
        )


class _Fitted(NamedTuple):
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
def _fitted_at(task: _Task, twist: float) -> _Fitted:
    """A long curve closes badly, so a large twist may do better as repeats of a short one."""

    def fit(repeats: int) -> _Fitted:
        curve = fitted_curve(echo := task.echo(repeats), twist)
        reached = float(echo.angles(curve)[0])
        cost = echo.cost(curve, reached) * abs(twist / reached)
        return _Fitted(task.pattern * repeats, echo, curve, reached, cost)

    best = fit(1)
    for repeats in _REPEATS:
        is_clean = (
            best.cost < 1.15 * best.echo.decay * best.echo.duration(best.curve) + _SLOWEST_DECAY
        )
        if is_clean or (repeated := fit(repeats)).cost >= best.cost:
            break
        best = repeated
    return best


def _fitted(task: _Task, twist: float) -> _Fitted:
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


def _add_curves(train: PulseTrain, task: _Task, pattern: Pattern, curve: Curve) -> None:
    train.composite = _flip(task.setting, task.qubits)
    time = nearest_tick(train.device, curve.duration / abs(train.device.chi))
    for turn, (before, after) in zip(curve.turns, pairwise((pattern[0], *pattern)), strict=True):
        train.flip(before[BUSY] != after[BUSY], before[IDLE] != after[IDLE])
        train.drive(turn * curve.kicks, time, bool(task.supports))


def _zz_over_loops(task: _Task) -> float:
    """How fast ZZ twists, over how fast long curves do. Their branches part, which dims them."""
    setting, device = task.setting, task.setting.device
    largest_m = (task.qubits + setting.idle.qubits * (task.pattern is not _ALONE)) / 2
    fastest = _plan(setting, task.qubits).photons / (18 * largest_m)
    return abs(device.zz / device.chi) / 2 / fastest


def _despite_zz(task: _Task, wanted: float) -> tuple[_Fitted, Curve]:
    """Curves that, with ZZ meanwhile, give exp(-i wanted Jz²) or exp(-i wanted Jz Jz')."""
    setting, device = task.setting, task.setting.device

    def needed(fitted: _Fitted) -> float:
        if not (device.zz_between if task.supports else device.zz):
            return wanted
        _add_curves(train := PulseTrain(setting), task, fitted.pattern, fitted.curve)
        if task.supports:
            return wanted - device.zz_between * train.alignment
        return wanted - zz_twist(device, train.pulses, "data") - setting.zz_in_a_rotation

    # The curve's duration decides what ZZ adds, and so how strong the curve has to be.
    fitted = _fitted(task, wanted)
    for attempt in range(8 if _zz_over_loops(task) < 1 else 1):
        share = (twist := needed(fitted)) / fitted.twist
        if (0.8 if attempt < 2 else 0.0) <= share <= 1 or abs(twist) < _NEGLIGIBLE_TWIST:
            return fitted, fitted.scaled_to(twist)
        fitted = _fitted(task, twist * (1 if attempt < 2 else _STEP**attempt))
    raise InputError(
        f"device.zz: twists {task.qubits} qubits about as fast as a smooth loop of "
        f"{device.max_photons:.3g} photons can. Raise device.max_photons, or set "
        "`protocol.loops: echoed`"
    )


def _play(sequencer: Sequencer, task: _Task, wanted: float, flipped: bool) -> None:
    setting, (fitted, curve) = task.setting, _despite_zz(task, wanted)
    angles, train = fitted.echo.angles(curve).tolist(), sequencer.train(flipped)
    _add_curves(train, task, fitted.pattern, curve)
    for register, place in enumerate(_Z_ANGLES):
        train.light_shift[register] += train.first_signs[register] * angles[place]
    if setting.resets_after_loops(task.qubits):
        train.reset()
    sequencer.take(train)
    busy, idle = sequencer.left_twists
    sequencer.left_twists = busy + sum(angles[_BUSY_TWIST:]), idle + angles[_IDLE_TWIST]


class _SmoothSetting(Setting):
    def may_leave_unechoed(self, qubits: int) -> bool:
        """A curve is fitted to the photon cap, which a register of another weight would pass."""
        return False


class SmoothLoops(LoopKind):
    """The registers that share a curve get the same twist, so a gate twists a coupled idle one."""

    circuit = SmoothCircuit
    table_format = 3
    setting = _SmoothSetting

    def play_layer(self, sequencer: Sequencer, row: list[float]) -> None:
        self.play_twist(sequencer, float(SmoothCircuit.twist(*row[:2])))

    def play_twist(self, sequencer: Sequencer, strength: float) -> None:
        strength, sequencer.owed_twist = strength + sequencer.owed_twist, 0.0
        if strength and sequencer.qubits > 1:
            task = _Task(sequencer.setting, sequencer.qubits)
            _play(sequencer, task, strength, sequencer.is_nearer_flipped())

    def entangle(self, setting: Setting, qubits: int, phase: CrossPhase, choose: Choose) -> Step:
        (strength, supports, origins), sequencer = phase, self.sequencer(setting, qubits)
        _play(sequencer, _Task(setting, qubits, supports), -strength, flipped=False)
        sequencer.rz(strength * origins[1], strength * origins[0])
        return sequencer.step("entangle")

    def entangler_error(self, setting: Setting, qubits: int, phase: CrossPhase) -> float:
        return _fitted(_Task(setting, qubits, phase.supports), -phase.strength).cost

    def layer_time(self, setting: Setting, qubits: int) -> float:
        device, curves = setting.device, len(_pattern(setting, qubits))
        flips = (curves - 1) * sum(setting.flip_parts(_flip(setting, qubits)))
        flips += sum(setting.flip_parts(setting.rotation(qubits))) - 1
        time = flips * device.rotation_time + rotation_duration(device, math.pi / 3)
        time += device.reset_time * setting.resets_after_loops(qubits)
        ramps = curves * 1.4 * math.sqrt(_plan(setting, qubits).photons) / _drive_limit(setting)
        return abs(device.chi) * time + ramps

    def layer_error(self, setting: Setting, qubits: int) -> float:
        plan = _plan(setting, qubits)
        return plan.curves_time * plan.decay + self.layer_time(setting, qubits) * setting.decay(
            qubits
        )

    def fitted_layer_error(self, setting: Setting, qubits: int) -> float:
        """`layer_error` with the time and the coherent error that a real fit has."""
        plan, twist = _plan(setting, qubits), _typical_twist(qubits)
        if _zz_over_loops(task := _Task(setting, qubits)) > _MOST_ZZ:
            return math.inf
        _, echo, curve, reached, _ = _fitted(task, twist)
        coherent = echo.cost(curve, reached) - echo.decay * echo.duration(curve)
        late = echo.curves * curve.duration - plan.curves_time
        ramps = echo.curves * 1.4 * math.sqrt(plan.photons) / _drive_limit(setting)
        return self.layer_error(setting, qubits) + coherent + max(0.0, late - ramps) * plan.decay

    def conditions(self, setting: Setting, qubits: int, rounded: bool = True) -> Conditions:
        """Times are in the unit in which the curves take 4θ, as the legs of an echoed loop do."""
        plan, photons = _plan(setting, qubits), SmoothCircuit.PHOTONS
        unit = plan.curves_time / (4 * math.sqrt(_typical_twist(qubits) / (2 * photons)))
        layer_time = self.layer_time(setting, qubits) / unit
        return conditions_at(
            setting, photons, plan.decay * unit, layer_time, 4 if rounded else None
        )
