"""What pulses are made for, and the choices that follow from it by estimates of their errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

from gpg.gates.loop import echoed_brightness
from gpg.gates.rotations import FLIPS, Composite, composite_rotation, detuned_flip, flip_error
from gpg.gates.timing import next_tick, playable, rotation_duration
from gpg.model.device import Calibration, Device, Environment

if TYPE_CHECKING:
    from gpg.gates.kinds.interface import LoopKind

# Rounding spoils a brighter loop, and a dimmer one can no longer twist far enough.
_MOST_PHOTONS, _FEWEST_PHOTONS = 1e6, 1.5
_NOT_WORTH_A_SYNTHESIS = 1e-5
# The light shift during one pulse, in radians, up to which it may come at full brightness.
_HARMLESS_LIGHT_SHIFT = 1e-3
# A leg turns the mode by up to θN more beside a register's other weights, which brightens it by
# twice that share. Up to this θN, dimming the loop to match costs less than the echo.
_SHORT_LEG = 0.2


class Idle(NamedTuple):
    """The register that a gate does not act on.

    With an `m` it is only a detuning of the mode, and is left alone. Without, it holds a state
    that the pulses must preserve. With a `pair` it is at or near m = ±`pair`, and a phase that is
    even in m does it no harm.
    """

    qubits: int = 0
    m: float | None = 0.0
    pair: float | None = None

    @classmethod
    def resting(cls, qubits: int) -> "Idle":
        return cls(qubits, -qubits / 2)

    @classmethod
    def holding(cls, qubits: int) -> "Idle":
        return cls(qubits, None)

    @property
    def holds_state(self) -> bool:
        return self.m is None


class _TypicalLayer(NamedTuple):
    """An echoed loop of the twist 2/N, with which circuits do best. `variance` is that of m."""

    twist: float
    angle: float
    photons: float
    variance: float

    @classmethod
    @lru_cache(maxsize=256)
    def of(cls, peak: float, qubits: int) -> "_TypicalLayer":
        twist, photons = 2 / max(qubits, 2), peak
        for _ in range(3):
            angle = math.sqrt(twist / (2 * photons))
            photons = peak / float(echoed_brightness(angle, qubits)[0])
        return cls(twist, angle, photons, qubits * (qubits + 2) / 12)

    @property
    def branch_photons(self) -> float:
        """The mean photon number by which one leg moves a branch off the carrier."""
        return self.photons * self.angle**2 * self.variance


@dataclass(frozen=True)
class Setting:
    """The device, the kind of loop and the other register that some pulses are made for.

    Of the environment's variation and drift only the sizes count. `echo`, `closure_loss` and
    `resets` are the protocol's keys, where None leaves the choice to the estimates here.
    """

    environment: Environment
    kind: "LoopKind"
    echo: bool = False
    closure_loss: float | None = None
    resets: bool | None = None
    idle: Idle = Idle()

    def beside(self, idle: Idle) -> "Setting":
        return replace(self, idle=idle)

    @cached_property
    def device(self) -> Device:
        """As the busy register sees it: an idle one of known m detunes it through ZZ."""
        device = playable(self.environment.device)
        shift = device.zz_between * (self.idle.m or 0.0)
        return replace(device, qubit_detuning=device.qubit_detuning + shift) if shift else device

    @property
    def drift(self) -> Calibration:
        return self.environment.drift

    @cached_property
    def stray_chi(self) -> float:
        """The coupling that remains during pulses and waits."""
        return self.device.dispersive_shifts(False)[0]

    @cached_property
    def empties_mode_for_flips(self) -> bool:
        """Whether the carrier must be displaced away for each flip, and back after it."""
        device = self.device
        time = max(device.rotation_time, device.displacement_time)
        shift = abs(self.stray_chi) * device.max_photons * time
        return shift > _HARMLESS_LIGHT_SHIFT

    @property
    def photons_harm_idle(self) -> bool:
        """Whether a pointer's photons harm an idle register, at its flips or by being lost."""
        device = self.device
        lost = self.stray_chi and device.readout_time and (self.loss or device.readout_port)
        return self.empties_mode_for_flips or bool(lost)

    @property
    def shortest_angle(self) -> float:
        """The angle of a leg that has no hold between its two displacements."""
        return abs(self.stray_chi) * self.device.displacement_time

    def angle_on_clock(self, angle: float) -> float:
        """The next angle of a leg that lasts a whole number of ticks."""
        chi = abs(self.device.chi)
        return chi * next_tick(self.device, angle / chi) if self.device.clock else angle

    @property
    def zz_in_a_rotation(self) -> float:
        """The twist that ZZ gives during a typical rotation, which each layer makes up for."""
        return self.device.zz / 2 * rotation_duration(self.device, math.pi / 2)

    def spin_decay(self, qubits: int) -> float:
        """Roughly the infidelity that a register gathers in a time 1/chi."""
        noise = self.environment.noise
        # The mean of J₊J₋ over the weights is N(N + 2)/6.
        rate = noise.spin_rate(qubits) + noise.collective_relaxation * (qubits + 2) / 3
        return rate * qubits / 2 / abs(self.device.chi)

    def scattering(self, qubits: int) -> float:
        """The infidelity of the coupled registers, for each photon and time 1/chi.

        A scattered photon finds one qubit in |1>, which dephases it or lowers it.
        """
        noise, chi = self.environment.noise, abs(self.device.chi)
        coupled = qubits + self.idle.qubits * self.idle.holds_state * abs(self.stray_chi) / chi
        return noise.scattering * coupled * (1 + noise.raman_share) / 4 / chi

    def decay(self, qubits: int) -> float:
        """The `spin_decay` of the busy register, plus that of an idle one that holds a state."""
        return self.spin_decay(qubits) + self.spin_decay(self.idle.qubits) * self.idle.holds_state

    @property
    def loss(self) -> float:
        """The rate, over chi, at which the environment learns a difference in amplitude."""
        noise = self.environment.noise
        return noise.loss * (1 + 2 * noise.thermal_photons) / abs(self.device.chi)

    @property
    def mode_dephasing(self) -> float:
        """The rate, over chi, at which the environment learns a difference in photon number."""
        return 2 * self.environment.noise.mode_dephasing / abs(self.device.chi)

    def _coupling_error(self, layer: _TypicalLayer, qubits: int) -> float:
        """The infidelity of a layer's four legs, to leading order in their angle θ.

        The carrier has n photons. Over the four legs the branches' squared distance from it
        integrates to 10/3·θ·b, where b is `branch_photons`. In two legs that distance is along the
        carrier, where it makes a variance 4nb in the photon number. Kerr shears it by 2Knθ, which
        changes the twist by that share and leaves the loop open by as much.
        """
        twist, angle, photons, variance = layer
        mode = (10 / 3 * self.loss + 8 * photons * self.mode_dephasing) * layer.branch_photons
        shear = 2 * self.device.kerr / self.device.chi * photons * angle
        kerr = shear**2 * (0.8 * (twist * variance) ** 2 + 2 * layer.branch_photons)
        # Var(m²) is 4/5 of Var(m)² for a uniform m.
        # The layers of a gate, about one a qubit, add their Kerr errors coherently.
        spins = self.decay(qubits) + photons * self.scattering(qubits)
        return angle * (4 * spins + mode) + qubits * kerr

    def best_photons(self, error: Callable[[float], float], step: float) -> float:
        """The cap, divided by `step` for as long as that lowers this error of a gate."""
        peak = min(self.device.max_photons, _MOST_PHOTONS)
        while peak / step >= _FEWEST_PHOTONS:
            if error(peak / step) >= error(peak) - _NOT_WORTH_A_SYNTHESIS:
                break
            peak /= step
        return peak

    def gate_photons(self, qubits: int) -> float:
        """The cap, or the quarter, sixteenth and so on of it at which gates have the least error.

        Brighter gates are shorter, but they scatter more photons. Their branches also differ more
        in photon number, which mode dephasing and Kerr punish.
        """

        def error(peak: float) -> float:
            return qubits * self._coupling_error(_TypicalLayer.of(peak, qubits), qubits)

        noise = self.environment.noise
        if not (noise.mode_dephasing or noise.scattering or self.device.kerr):
            return min(self.device.max_photons, _MOST_PHOTONS)
        return self.best_photons(error, 4)

    def _layer(self, qubits: int) -> _TypicalLayer:
        return _TypicalLayer.of(self.gate_photons(qubits), qubits)

    def gate_decay(self, qubits: int) -> float:
        """The infidelity of a gate over its coupling time, from the spins and the mode."""
        layer = self._layer(qubits)
        return self._coupling_error(layer, qubits) / (4 * layer.angle)

    def coupling_error(self, qubits: int) -> float:
        """The infidelity of a typical layer's four legs."""
        return self._coupling_error(self._layer(qubits), qubits)

    def layer_error(self, qubits: int) -> float:
        """The infidelity of a typical layer, with its pulses."""
        return self.kind.layer_error(self, qubits)

    def _deviation(self, key: str) -> float:
        """The standard deviation of one qubit's offset, from drift and variation together."""
        return math.hypot(getattr(self.drift, key), getattr(self.environment.variation, key).size)

    def flip_parts(self, kind: Composite) -> list[float]:
        """The duration of each pulse of a composite flip, in units of a simple flip's."""
        device = self.device
        pulses = composite_rotation(kind, math.pi, 0.0, device.pulse_shape)
        if not (device.rotation_time and (device.clock or device.shortest_pulse)):
            return [pulse.angle / math.pi for pulse in pulses]
        return [rotation_duration(device, pulse.angle) / device.rotation_time for pulse in pulses]

    def _best_flip(
        self, kinds: tuple[Composite, ...], qubits: int, photons: float
    ) -> tuple[float, Composite]:
        """The least infidelity of a flip, from its errors and its duration, and its kind."""
        device, angle = self.device, self._deviation("rotation_angle")
        detuning = abs(self.stray_chi) * photons + abs(device.qubit_detuning)
        detuning += self._deviation("qubit_frequency")
        detuning *= device.rotation_time / math.pi
        if not angle + detuning:
            return 0.0, "none"
        # The floor prefers fewer pulses where they cost no time.
        per_flip = max(self.decay(qubits) * abs(device.chi) * device.rotation_time, 1e-9)

        def infidelity(kind: Composite) -> float:
            error = flip_error(kind, device.pulse_shape, detuning, angle)
            return qubits * error + per_flip * sum(self.flip_parts(kind))

        # CORPSE needs the same amplitude in its short parts as in its long one.
        outer = composite_rotation("corpse", math.pi, 0.0, device.pulse_shape)[0].angle / math.pi
        stretched = self.flip_parts("corpse")[0] > 1.1 * outer
        return min((infidelity(kind), kind) for kind in kinds if kind != "corpse" or not stretched)

    def flip(self, qubits: int, photons: float | None = None) -> Composite:
        """The best flip at this r.m.s. photon number, by default that between a gate's legs."""
        if photons is None:
            # The branches are one leg off vacuum, or two at right angles.
            photons = 2 * self._layer(qubits).branch_photons if self.stray_chi else 0.0
        return self._best_flip(FLIPS, qubits, photons)[1]

    def flip_cost(self, qubits: int, photons: float) -> float:
        """The infidelity of the best flip at this r.m.s. photon number."""
        return self._best_flip(FLIPS, qubits, photons)[0]

    def idle_flip_at(self, photons: float) -> tuple[float, Composite]:
        """The infidelity and kind of the idle register's best flip beside a coherent state."""
        device, qubits = self.device, self.idle.qubits
        if not (device.rotation_time and self.idle.holds_state):
            return self._best_flip(FLIPS, qubits, photons)
        chi, chi_prime = device.dispersive_shifts(False)
        shift = (chi + chi_prime * photons / 2) * photons
        share = math.hypot(self._deviation("chi"), 2 * self.drift.displacement_amplitude)
        shot_noise = (chi + chi_prime * photons) * math.sqrt(photons)
        width = math.hypot(shot_noise, share * shift, self._deviation("qubit_frequency"))
        per_rabi, angle = device.rotation_time / math.pi, self._deviation("rotation_angle")
        detuning = (shift + device.qubit_detuning) * per_rabi
        return detuned_flip(device.pulse_shape, detuning, width * per_rabi, angle, qubits)

    def rotation(self, qubits: int) -> Composite:
        """The best composite for a rotation by any angle, with the mode empty."""
        return self._best_flip(("none", "bb1"), qubits, 0.0)[1]

    def may_leave_unechoed(self, qubits: int) -> bool:
        """Whether a register of known m is better left alone, as a detuning, than echoed.

        That halves the pulses. But the loops stay open for its other weights, which must keep
        under the cap all the same. So they have to be short, and each followed by a reset.
        """
        short = self._layer(qubits).angle * qubits < _SHORT_LEG
        return self.empties_mode_for_flips and short and self.resets_after_loops(qubits)

    def needs_reversed_leg(self, angle: float, qubits: int) -> bool:
        """Whether exp(-i angle Jz a†a) on a warm mode costs more than the time to undo it."""
        harm = self.environment.noise.thermal_photons * (angle * qubits) ** 2 / 8
        return harm > abs(angle) * self.spin_decay(qubits)

    def echoes_frequency(self, qubits: int) -> bool:
        """Whether waits are added so that an error in the qubit frequency cancels everywhere.

        The longest stretch without a flip is about π/chi, and its echo takes as long again.
        """
        error = self._deviation("qubit_frequency") / self.device.chi
        harm = qubits / 4 * (math.pi * error) ** 2
        return self.echo or harm > math.pi * self.decay(qubits)

    def echoes_readout(self, qubits: int) -> bool:
        """Whether the registers are flipped half-way through the readout time."""
        device = self.device
        if device.readout_port:
            return False
        coupled = self.stray_chi and (device.readout_time or device.displacement_time)
        return bool(coupled or (device.readout_time and self.echoes_frequency(qubits)))

    @property
    def resets_by_default(self) -> bool:
        """Unless the protocol says so, a controller with a clock gets no instant reset."""
        instant_on_a_clock = self.device.clock and not self.device.reset_time
        return not instant_on_a_clock if self.resets is None else self.resets

    def resets_after_loops(self, qubits: int) -> bool:
        """Whether a reset after each loop gains more than its time costs.

        A loop closes from any state of the mode, so a reset only removes the heat that mode
        dephasing makes from the carrier. Each photon of it detunes the rotations to come, and
        widens the next pointer: a chance P = exp(-c/(1 + 2n)) of misreading grows by 2P ln(1/P).
        The pointer is sized for a P of about the decay in a time 1/chi.
        """
        device = self.device
        if self.resets is not None or not device.reset_time:
            return self.resets_by_default
        layer = self._layer(qubits)
        heat = 4 * self.mode_dephasing * layer.photons
        chance = min(max(decay := self.decay(qubits), 1e-300), 1 / math.e)
        harm = (
            -2 * chance * math.log(chance) + (qubits * self.stray_chi * device.rotation_time) ** 2
        )
        return heat * layer.angle * harm >= decay * abs(device.chi) * device.reset_time
