"""The master equation of one drift, as seen from the branches' frames.

The frames take up the drive, the damping, the coupling, Kerr's mean shift and its action on the
frame's own photons, all exactly. What is left is weak, so few steps and few Fock levels do.
During a rotation, the spins are seen from a frame that turns with them.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.excursion import Drift
from gpg.engines.kernel.fock import COEFFICIENTS, Operators
from gpg.engines.kernel.frames import drifted
from gpg.engines.kernel.loops import Sandwiches
from gpg.engines.kernel.space import Space
from gpg.engines.kernel.terms import Family, Kind, Terms
from gpg.engines.kernel.turning import sample_weights, sampled_views
from gpg.engines.spin_maps import spin_generator
from gpg.model.device import Environment
from gpg.spin.channels import SPIN_Z, one_sided

_EIGHTHS = np.linspace(0, 1, 9)

# A register's place, its coupling, the phase of its rotation, and its noise.
Turning = tuple[int, float, float, Environment]


@lru_cache(maxsize=64)
def _terms(
    space: Space, kinds: tuple[Kind, ...], relaxing: tuple[int, ...], turning: tuple[Turning, ...]
) -> Terms | None:
    same = [sparse.eye_array(len(space.ket), dtype=complex, format="csr")]
    families = [Family(same, kind, kind) for kind in kinds if kind != Kind.DAMPED]
    if kinds:
        families += [Family(same, left=Kind.DAMPED), Family(same, right=Kind.DAMPED)]
    families += [Family([space.relaxation[register]], at_unit_rate=True) for register in relaxing]
    for register, chi, phase, environment in turning:
        qubits = space.qubits[register]
        views = sampled_views(phase)
        own = [spin_generator(qubits, environment, view) for view in views]
        sides = [one_sided(qubits, -1j * chi * view.conj().T @ SPIN_Z @ view) for view in views]
        families += [
            Family([space.on_register(register, matrix) for matrix in own]),
            Family([space.on_register(register, left) for left, _ in sides], left=Kind.NUMBER),
            Family([space.on_register(register, right) for _, right in sides], right=Kind.NUMBER),
        ]
    return Terms(space, families) if families else None


class Motion:
    """`idle` lists the registers that relax in place, and `turning` those that rotate coupled."""

    def __init__(
        self,
        space: Space,
        environment: Environment,
        drift: Drift,
        idle: tuple[int, ...],
        turning: tuple[int, ...],
    ) -> None:
        self.space, self.environment, self.drift = space, environment, drift
        device, noise = environment.device, environment.noise
        self.relaxing = idle if noise.relaxation else ()
        self.turning = turning
        m = space.projections
        self.frequencies = drift.detuning + sum(
            (drift.couplings[register] * m[register] for register in idle), np.zeros(m.shape[1])
        )
        self._phase_rates = -device.qubit_detuning * m[list(idle)].sum(axis=0)
        phase = drift.rotation.phase if drift.rotation else 0.0
        self._turn_rate = drift.rotation.angle / drift.duration if drift.rotation else 0.0
        spun = tuple((r, drift.couplings[r], phase, environment) for r in turning)
        rates = {
            Kind.DAMPED: device.kerr,
            Kind.LOSS: noise.loss,
            Kind.HEATING: noise.loss * noise.thermal_photons,
            Kind.DEPHASING: noise.mode_dephasing,
        }
        terms = _terms(space, tuple(kind for kind in rates if rates[kind]), self.relaxing, spun)
        self.terms = terms and terms.at_rate(noise.relaxation)
        self._steady_beat = float(self.frequencies.max() - self.frequencies.min())
        self._steady_beat += 2 * abs(self._turn_rate) if turning else 0
        self.hops = bool(self.relaxing or turning)
        self.spreads = bool(
            self.hops or device.kerr or noise.mode_dephasing or noise.loss * noise.thermal_photons
        )

    def _mean_photons(self, frames: Complex, duration: float) -> Real:
        return np.abs(frames[:, 0] + self.drift.drive * duration / 2) ** 2

    def path(self, frames: Complex, times: Real) -> Complex:
        """The frames at each time, the last of which ends the step."""
        kerr = self.environment.device.kerr
        photons = self._mean_photons(frames, times[-1])
        rates = self.environment.noise.loss / 2 + 1j * (self.frequencies + kerr * photons)
        phase_rates = self._phase_rates + kerr / 2 * photons**2
        return drifted(frames, rates, self.drift.drive, phase_rates, kerr, times)

    def _polynomials(self, path: Complex, duration: float) -> Complex:
        kerr, noise = self.environment.device.kerr, self.environment.noise
        heating = noise.loss * noise.thermal_photons
        photons, amplitudes = self._mean_photons(path[0], duration), path[..., 0]
        polynomials = np.zeros((len(path), len(Kind), path.shape[1], COEFFICIENTS), dtype=complex)
        polynomials[:, Kind.ONE, :, 0] = polynomials[:, Kind.NUMBER, :, 3] = 1
        polynomials[:, Kind.LOSS, :, 1] = math.sqrt(noise.loss + heating)
        polynomials[:, Kind.HEATING, :, 2] = math.sqrt(heating)
        polynomials[:, Kind.DEPHASING, :, 3] = math.sqrt(2 * noise.mode_dephasing)
        damped = polynomials[:, Kind.DAMPED]
        damped[..., 0] = -heating / 2 - 0.5j * kerr * photons**2
        damped[..., 1] = -noise.loss / 2 * amplitudes.conj()
        damped[..., 2] = noise.loss / 2 * amplitudes
        damped[..., 3] = 1j * kerr * photons - noise.loss / 2 - heating - noise.mode_dephasing
        damped[..., 4] = -0.5j * kerr - noise.mode_dephasing
        damped[..., 5] = 0.5j * kerr
        return polynomials

    def generator(
        self, path: Complex, start: float, times: Real, adjoint: bool
    ) -> tuple[Operators, Sandwiches]:
        """The right-hand side at `start` + each time. The adjoint's carries observables back."""
        assert self.terms is not None
        terms, polynomials = self.terms, self._polynomials(path, times.max())
        if adjoint:
            terms, polynomials = terms.adjoint, polynomials[..., [0, 2, 1, 3, 4, 5]].conj().copy()
        weights = None
        if self.turning:
            weights = sample_weights(self._turn_rate * (start + times))
        return Operators(path, polynomials, terms.table), terms.sandwiches(weights)

    def longest_step(self, frames: Complex, levels: int) -> float:
        """Past this, the last levels grow unstable and pass for a cutoff that is too low.

        A step over much more than a radian of a coupled turn also outruns its error estimate.
        """
        kerr, noise = self.environment.device.kerr, self.environment.noise
        photon_range = levels + 2 * float(np.abs(frames[:, 0]).max()) * math.sqrt(levels)
        turning = abs(kerr) / 2 * (photon_range**2 - levels**2)
        damping = noise.mode_dephasing * photon_range**2
        damping += noise.loss * (1 + 4 * noise.thermal_photons) * levels
        turn = abs(self._turn_rate) if self.turning else 0.0
        return 1 / max(turning / 1.5 + damping / 2.5, turn / 1.1, 1e-300)

    def fastest_beat(self, path: Complex, levels: int) -> float:
        """A generous guess at the highest frequency in the right-hand side."""
        beat = self._steady_beat
        beat += 2 * abs(self.environment.device.kerr) * levels
        if self.hops:
            sizes = np.abs(path[..., 0])
            low, high = float(sizes.min()), float(sizes.max())
            photon_range = levels + 2 * high * math.sqrt(levels) + high**2 - low**2
            beat += max(map(abs, self.drift.couplings)) * photon_range
        return beat

    def expected_levels(self, frames: Complex, branch_norms: Real, allowance: float) -> int:
        """A first guess at the cutoff, which saves most of the retries."""
        device, noise, duration = (
            self.environment.device,
            self.environment.noise,
            self.drift.duration,
        )
        fastest = max(map(abs, self.drift.couplings)) * duration / (2 * math.pi)
        path = self.path(frames, _EIGHTHS * duration / max(1, fastest))[..., 0]
        levels = 0.0
        if self.hops and self.terms is not None:
            levels = self.terms.reach(path, branch_norms * min(duration, self._lifetime), allowance)
        photons = float(np.abs(path).max()) ** 2
        squeezing = math.sqrt(abs(device.kerr) * photons * duration)
        warming = (
            noise.loss * noise.thermal_photons + 2 * noise.mode_dephasing * photons
        ) * duration
        for ratio in (squeezing, math.sqrt(warming)):
            if 0 < ratio < 0.5:
                levels = max(levels, math.log(allowance / branch_norms.max()) / math.log(ratio))
        return int(levels) + 1

    @property
    def _lifetime(self) -> float:
        relaxation = self.environment.noise.relaxation
        return 1 / relaxation if relaxation else math.inf
