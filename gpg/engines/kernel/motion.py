"""The master equation of one segment, in the branches' displaced frames: see docs/theory.md.

The frames take up the drive, the damping, the coupling, Kerr's mean field and its action on the
frame's own photons, all exactly. What is left is weak, so few steps and few Fock levels do.
A register that is rotated while coupled is seen from a frame that rotates with it.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.kernel.fock import Operators
from gpg.engines.kernel.frames import frames_through
from gpg.engines.kernel.loops import Sandwiches
from gpg.engines.kernel.polynomials import Kind, mode_rates, polynomials_along
from gpg.engines.kernel.rotating_frame import SAMPLED_FRAMES, sample_weights
from gpg.engines.kernel.space import Space
from gpg.engines.kernel.terms import Family, Terms
from gpg.engines.spin_maps import SPIN_X, commutator, qubit_jumps, spin_generator, summed
from gpg.model.branches import Branches, mean_photons
from gpg.model.device import Environment, Offsets
from gpg.model.segments import Segment
from gpg.spin.channels import SPIN_Z

_EIGHTHS = np.linspace(0, 1, 9)
# A register, its chi and chi_prime, and the noise while it is rotated.
_Rotating = tuple[int, float, float, Environment]


@lru_cache(maxsize=64)
def _terms(
    space: Space, kinds: tuple[Kind, ...], relaxing: tuple[int, ...], turning: tuple[_Rotating, ...]
) -> Terms | None:
    same = [sparse.eye_array(len(space.ket), dtype=complex, format="csr")]
    families = [Family(same, kind, kind) for kind in kinds if kind != Kind.DAMPED]
    if kinds:
        families += [Family(same, left=Kind.DAMPED), Family(same, right=Kind.DAMPED)]
    families += [Family([space.relaxation[register]], at_unit_rate=True) for register in relaxing]
    for place, (register, chi, chi_prime, environment) in enumerate(turning):
        storage, first = space.storages[register], 1 + place * (len(SAMPLED_FRAMES) + 1)
        offsets = [own for _, own in storage.groups]
        # The frame follows the nominal rotation, and the last weight is its rate.
        own = [spin_generator(storage, environment, frame) for frame in SAMPLED_FRAMES]
        own.append(commutator(storage, SPIN_X, (one.rotation_angle for one in offsets)))
        families.append(
            Family([space.on_register(register, one) for one in own], first_weight=first)
        )
        for kind, weights in (
            (Kind.NUMBER, [chi * (1 + one.chi) for one in offsets]),
            (Kind.PAIRS, [chi_prime / 2] * len(offsets)),
        ):
            if any(weights):
                sides = [
                    summed(storage, -1j * f.conj().T @ SPIN_Z @ f, weights) for f in SAMPLED_FRAMES
                ]
                left, right = ([space.on_register(register, s[i]) for s in sides] for i in (0, 1))
                families.append(Family(left, left=kind, first_weight=first))
                families.append(Family(right, right=kind, first_weight=first))
    return Terms(space, families) if families else None


class Motion:
    """The `idle` registers relax in place, and the `turning` ones rotate about x, coupled."""

    def __init__(
        self,
        space: Space,
        branches: Branches,
        environment: Environment,
        segment: Segment,
        idle: tuple[int, ...],
        turning: tuple[int, ...],
    ) -> None:
        self.space, self.segment, self.turning = space, segment, turning
        device, noise = environment.device, environment.noise
        self._rates = mode_rates(noise)
        self._lowering, self._heating, self._dephasing = *self._rates[:2], self._rates[2] / 2
        self._damping = self._lowering - self._heating
        self.jump_rate = qubit_jumps(noise, Offsets(), True)[0]
        self.relaxing = idle if self.jump_rate else ()
        signs = 0 not in turning, 1 not in turning
        self._frequencies, kerr = branches.frequencies(segment, environment, signs)
        self._kerr = kerr + np.zeros_like(self._frequencies)
        self._phase_rates = np.zeros_like(self._frequencies)
        # The largest Kerr coefficient of any spin state, and the largest chi of any qubit.
        self.strongest_kerr, self.strongest_chi = float(np.abs(self._kerr).max()), 0.0
        for register in (*idle, *turning):
            storage = space.storages[register]
            gain = max(abs(1 + offsets.chi) for _, offsets in storage.groups)
            self.strongest_chi = max(self.strongest_chi, abs(segment.chi[register]) * gain)
            if register in turning:
                self.strongest_kerr += abs(segment.chi_prime[register]) * storage.qubits / 2
            elif (own := device.qubit_detuning * storage.m + storage.frequency_offsets).any():
                grid = self._phase_rates.reshape(len(space.storages[0].m), -1)
                grid -= np.expand_dims(own, 1 - register)
        self._angles = [turn.angle for r in turning if (turn := segment.rotations[r])]
        peak = 2 if segment.envelope.radians else 1
        self._turn_rate = peak * max(map(abs, self._angles), default=0.0) / segment.duration
        rates = {
            Kind.DAMPED: self._kerr.any(),
            Kind.LOSS: self._lowering,
            Kind.HEATING: self._heating,
            Kind.DEPHASING: self._dephasing,
        }
        rotating = tuple((r, segment.chi[r], segment.chi_prime[r], environment) for r in turning)
        terms = _terms(space, tuple(kind for kind in rates if rates[kind]), self.relaxing, rotating)
        self.terms = terms and terms.at_rate(self.jump_rate)
        self._steady_beat = float(self._frequencies.max() - self._frequencies.min())
        self._steady_beat += 2 * self._turn_rate + segment.envelope.radians / segment.duration
        self.hops = bool(self.relaxing or turning)
        self.spreads = bool(self.hops or self.strongest_kerr or self._dephasing or self._heating)

    def path(self, frames: Complex, part: Segment, x: Real) -> Complex:
        """The frames after the fractions x of a part of the segment."""
        photons = mean_photons(frames[:, 0], part, 0.0)
        rates = self._damping / 2 + 1j * (self._frequencies + self._kerr * photons)
        phase_rates = self._phase_rates + self._kerr / 2 * photons**2
        return frames_through(frames, part, rates, phase_rates, self._kerr, x)

    def step(
        self, frames: Complex, start: float, length: float, x: Real, adjoint: bool
    ) -> tuple[Operators, Sandwiches]:
        """The right-hand side at the fractions x of a step. The adjoint is for observables."""
        assert self.terms is not None
        duration, envelope = self.segment.duration, self.segment.envelope
        part = Segment(length)
        if self.segment.displacement:
            part = self.segment.part(start / duration, (start + length) / duration)
        path = self.path(frames, part, x)
        photons, terms = mean_photons(frames[:, 0], part, 0), self.terms
        polynomials = polynomials_along(path, photons, self._kerr, self._rates, np.zeros(0))
        if adjoint:
            terms, polynomials = terms.adjoint, polynomials[..., [0, 2, 1, 3, 4, 5]].conj().copy()
        if not self.turning:
            return Operators(path, polynomials, terms.table), terms.sandwiches()
        now = (start + length * x) / duration
        weights = [np.ones_like(now)]
        for angle in self._angles:
            weights += [
                sample_weights(angle * envelope.area(now)),
                angle / duration * envelope(now),
            ]
        return Operators(path, polynomials, terms.table), terms.sandwiches(np.column_stack(weights))

    def longest_step(self, frames: Complex, levels: int) -> float:
        """Past this, the last levels grow unstable and pass for a cutoff that is too low.

        A step over much more than a radian of a coupled rotation also outruns its error estimate.
        """
        photon_range = levels + 2 * float(np.abs(frames[:, 0]).max()) * math.sqrt(levels)
        shear = self.strongest_kerr / 2 * (photon_range**2 - levels**2)
        damping = self._dephasing * photon_range**2 + (self._damping + 4 * self._heating) * levels
        shape = self.segment.envelope.radians / self.segment.duration
        return 1 / max(shear / 1.5 + damping / 2.5, self._turn_rate / 1.1, shape / 4, 1e-300)

    def fastest_beat(self, path: Complex, levels: int) -> float:
        """A generous guess at the highest frequency in the right-hand side."""
        beat = self._steady_beat + 2 * self.strongest_kerr * levels
        if self.hops:
            sizes = np.abs(path[..., 0])
            low, high = float(sizes.min()), float(sizes.max())
            photon_range = levels + 2 * high * math.sqrt(levels) + high**2 - low**2
            beat += (
                self.strongest_chi + max(map(abs, self.segment.chi_prime)) * high**2
            ) * photon_range
        return beat

    def expected_levels(self, frames: Complex, branch_norms: Real, allowance: float) -> int:
        """A first guess at the cutoff, which saves most of the retries."""
        segment, duration = self.segment, self.segment.duration
        if (cycles := self.strongest_chi * duration / math.tau) > 1:
            segment = segment.part(0, 1 / cycles)
        path, levels = self.path(frames, segment, _EIGHTHS)[..., 0], 0.0
        if self.hops and self.terms is not None:
            exposure = min(duration, 1 / self.jump_rate) if self.jump_rate else duration
            levels = self.terms.reach(path, branch_norms * exposure, allowance)
        photons = float(np.abs(path).max()) ** 2
        squeezing = math.sqrt(self.strongest_kerr * photons * duration)
        warming = (self._heating + 2 * self._dephasing * photons) * duration
        for ratio in (squeezing, math.sqrt(warming)):
            if 0 < ratio < 0.5:
                levels = max(levels, math.log(allowance / branch_norms.max()) / math.log(ratio))
        return int(levels) + 1
