"""Echoed loops whose twist is exact although ZZ adds to it."""

import math

import numpy as np

from gpg.gates.circuit import EchoedCircuit
from gpg.gates.loop import HEADROOM, echoed_brightness, echoed_loop, too_few_photons
from gpg.gates.lowering import PulseTrain
from gpg.gates.sequencer import NEGLIGIBLE_ERROR, Sequencer
from gpg.gates.series import twist_period
from gpg.gates.setting import Setting
from gpg.gates.timing import zz_twist
from gpg.spin.operators import projections

_MOST_PARTS = 64
# In radians of twist. Beyond it, the trials have not found a loop that outruns ZZ.
_LARGEST_MISS = 0.01


def _twist_of(angle: float, photons: float, qubits: int) -> tuple[float, float]:
    """The κ of the exp(-iκ Jz²) nearest to an echoed loop, and the variance of what is left."""
    m = projections(qubits + 1)
    phases = EchoedCircuit(np.array([[angle, photons, 0, 0]])).phases(m)[0]
    squares, phases = m**2 - np.mean(m**2), phases - phases.mean()
    slope = float(squares @ phases) / (float(squares @ squares) or 1.0)
    return -slope, float(np.var(phases - slope * squares))


def _loop_for(
    twist: float, peak: float, setting: Setting, qubits: int
) -> tuple[float, float] | None:
    """The angle and photons of the shortest loop that, with ZZ in its legs, has this twist."""
    from scipy.optimize import brentq

    def photons(angle: float) -> float:
        return peak / float(echoed_brightness(angle, qubits)[0])

    def excess(angle: float) -> float:
        by_zz = setting.device.zz / 2 * 4 * abs(angle / setting.device.chi)
        return _twist_of(angle, photons(angle), qubits)[0] + by_zz - twist

    longest = -math.copysign(math.pi / qubits, twist)
    if excess(0.0) * excess(longest) > 0:
        return None
    angle = float(brentq(excess, 0.0, longest, xtol=1e-14))
    return angle, photons(angle)


def _twist_by_waiting(sequencer: Sequencer, twist: float) -> None:
    """Lets ZZ alone give the twist, the long way round if it has the other sign."""
    setting, qubits = sequencer.setting, sequencer.qubits
    if not (zz := setting.device.zz):
        raise too_few_photons(setting.device.max_photons, f"a twist of {twist:.2g}")
    train, flip = sequencer.train(), PulseTrain(setting)
    train.composite = flip.composite = setting.flip(qubits, photons=0.0)
    flip.flip(True)
    left = twist - zz_twist(setting.device, flip.pulses, "data")
    time = 2 * (left % math.copysign(twist_period(qubits), zz)) / zz
    train.wait(time / 2)
    train.flip(True)
    train.wait(time / 2)
    sequencer.take(train)


def _play_loop(sequencer: Sequencer, angle: float, photons: float) -> None:
    # Eight legs take fewer flips than an echo within each of four. But they give an idle
    # register a phase that is even in its m, which only a pair ignores.
    setting = sequencer.setting
    eight = (
        sequencer.echoes_idle and setting.empties_mode_for_flips and setting.idle.pair is not None
    )
    if angle:
        sequencer.loop(echoed_loop(angle, photons, eight, sequencer.qubits))


def _play_despite_zz(sequencer: Sequencer, twist: float, peak: float) -> None:
    """Plays one loop that gives this twist plus the owed one, counting what ZZ adds meanwhile."""
    setting, qubits = sequencer.setting, sequencer.qubits
    wanted = aim = twist + sequencer.owed_twist - setting.zz_in_a_rotation
    # Trials find what ZZ adds during the pulses, beside the legs.
    for _ in range(3):
        if (loop := _loop_for(aim, peak, setting, qubits)) is None:
            break
        trial = sequencer.trial()
        trial.owed_twist = wanted - _twist_of(*loop, qubits)[0]
        _play_loop(trial, *loop)
        if abs(trial.owed_twist) < 1e-6:
            break
        aim += trial.owed_twist
    if loop and abs(trial.owed_twist) < _LARGEST_MISS:
        _play_loop(sequencer, *loop)
    else:
        _twist_by_waiting(sequencer, wanted)
    sequencer.owed_twist = 0.0


def play_layer(sequencer: Sequencer, angle: float, photons: float) -> None:
    """The loop, made stronger or weaker by the owed twist and by what ZZ adds meanwhile."""
    qubits = sequencer.qubits
    if qubits > 1 and (sequencer.setting.device.zz or sequencer.owed_twist):
        peak = photons * float(echoed_brightness(angle, qubits)[0])
        _play_despite_zz(sequencer, _twist_of(angle, photons, qubits)[0], peak)
    else:
        _play_loop(sequencer, angle, photons)


def play_twist_despite_zz(sequencer: Sequencer, strength: float) -> None:
    """A wait, or as many equal loops as it takes to make their phases quadratic."""
    setting, qubits = sequencer.setting, sequencer.qubits
    peak = setting.gate_photons(qubits) * HEADROOM
    each = max(setting.layer_error(qubits), NEGLIGIBLE_ERROR)

    def error(parts: int) -> float:
        if (loop := _loop_for(strength / parts, peak, setting, qubits)) is None:
            return math.inf
        return parts**2 * _twist_of(*loop, qubits)[1] + parts * each

    parts = min((2**power for power in range(_MOST_PARTS.bit_length())), key=error)
    period = math.copysign(twist_period(qubits), setting.device.zz)
    wait = 2 * (strength % period) / setting.device.zz * abs(setting.device.chi)
    if wait * setting.decay(qubits) + each < error(parts):
        _twist_by_waiting(sequencer, strength + sequencer.owed_twist - setting.zz_in_a_rotation)
        sequencer.owed_twist = 0.0
        return
    for _ in range(parts):
        _play_despite_zz(sequencer, strength / parts, peak)
