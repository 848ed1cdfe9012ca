"""One transmon with its third level, and rotations shaped so that it acts as a qubit.

    H = (I - iQ) b†/2 + h.c. + detuning b†b + anharmonicity |2><2|

A waveform is held as `angles`: each sample's I + iQ times its duration. A detuning and the
anharmonicity are likewise angles, taken over the whole waveform.
"""

import math
from functools import lru_cache

import numpy as np

from gpg.arrays import Complex, Real
from gpg.model.envelopes import ENVELOPES, mean_decay
from gpg.model.pulses import Rotate, Shape

_RAISING = np.diag([1, math.sqrt(2)], -1)
# What a unit of I and a unit of Q add to the Hamiltonian.
_QUADRATURES = np.array([_RAISING + _RAISING.T, 1j * (_RAISING.T - _RAISING)]) / 2
# The infidelity that the fit pays for a departure from plain DRAG of about one radian.
_COST_OF_DEPARTING = 1e-5
_MOST_ITERATIONS, _MOST_HALVINGS = 30, 6


def plain_angles(angle: float, shape: Shape, samples: int) -> Real:
    """The rotation's envelope, averaged over each sample."""
    return angle * np.diff(ENVELOPES[shape].area(np.linspace(0, 1, samples + 1)))


def _evolution(
    angles: Complex, detuning: float, anharmonicity: float | None
) -> tuple[Real, Complex, Complex]:
    """Each sample's eigenvalues and eigenvectors, and the propagator up to its end."""
    energies = [0, detuning] + ([] if anharmonicity is None else [2 * detuning + anharmonicity])
    drive = angles.conj()[:, None, None] * _RAISING[: len(energies), : len(energies)] / 2
    values, vectors = np.linalg.eigh(drive + np.diag(energies) / len(angles), UPLO="L")
    propagators = (vectors * np.exp(-1j * values)[:, None]) @ vectors.conj().mT
    for doubling in range((len(angles) - 1).bit_length()):
        span = 2**doubling
        propagators[span:] = propagators[span:] @ propagators[:-span]
    return values, vectors, propagators


def propagator(angles: Complex, detuning: float, anharmonicity: float | None = None) -> Complex:
    """The waveform's unitary on three levels, or on two if there is no anharmonicity."""
    return np.asarray(_evolution(angles, detuning, anharmonicity)[2][-1])


def error_amplitudes(transmon: Complex, qubit: Complex) -> Complex:
    """How a transmon's unitary differs from a qubit's, as six amplitudes on the last axis.

    Their squares add up to the entanglement infidelity, and those of the last two to the leakage.
    """
    relative = qubit.conj().mT @ transmon[..., :2, :2]
    traceless = relative - np.linalg.trace(relative)[..., None, None] * np.eye(2) / 2
    errors = np.concatenate([traceless, transmon[..., 2:, :2]], axis=-2)
    return errors.reshape(*errors.shape[:-2], 6) / math.sqrt(2)


def _errors_and_slopes(angles: Complex, anharmonicity: float, wanted: Complex) -> tuple[Real, Real]:
    """The errors' real and imaginary parts, and their slopes by (error, quadrature, sample)."""
    values, vectors, propagators = _evolution(angles, 0.0, anharmonicity)
    # In a sample's eigenbasis, a change of H acts through its mean in the interaction picture.
    means = mean_decay(1j * (values[:, :, None] - values[:, None, :]))
    changes = means * (vectors.conj().mT @ _QUADRATURES[:, None] @ vectors)
    to_start, total = propagators.conj().mT @ vectors, propagators[-1]
    slopes = error_amplitudes(-1j * total @ to_start @ changes @ to_start.conj().mT, wanted)
    return error_amplitudes(total, wanted).view(float), np.moveaxis(slopes.view(float), -1, 0)


@lru_cache(maxsize=4096)
def _correction(angle: float, shape: Shape, samples: int, anharmonicity: float) -> Complex:
    """What to add to a rotation about x: DRAG, refined by Gauss-Newton steps.

    The refinement is as small as it can be and follows the envelope, so the edges stay smooth.
    The correction never exceeds the pulse's own peak, which is what limits a very short pulse.
    """
    plain = plain_angles(angle, shape, samples)
    wanted = propagator(np.array([complex(angle)]), 0.0)
    peak, scales = plain.max(), np.sqrt(plain / angle)
    # Half of the derivative that would cancel the leakage cancels the Stark phase.
    drag = 0.5j * np.gradient(np.pad(plain, 1))[1:-1] * samples / anharmonicity
    drag *= peak / max(peak, 2 * np.abs(drag).max())

    def corrected(departure: Real) -> Complex:
        return np.asarray(drag + scales * (departure[:samples] + 1j * departure[samples:]))

    def cost(errors: Real, departure: Real) -> float:
        return float(errors @ errors + _COST_OF_DEPARTING * departure @ departure)

    departure = np.zeros(2 * samples)
    errors, slopes = _errors_and_slopes(plain + drag, anharmonicity, wanted)
    for _ in range(_MOST_ITERATIONS):
        jacobian, before = (slopes * scales).reshape(len(errors), -1), cost(errors, departure)
        normal = jacobian @ jacobian.T + _COST_OF_DEPARTING * np.eye(len(errors))
        step = jacobian.T @ np.linalg.solve(normal, jacobian @ departure - errors) - departure
        if cost(errors + jacobian @ step, departure + step) > 0.9 * before:
            break
        for trial in (departure + step / 2**halvings for halvings in range(_MOST_HALVINGS)):
            if np.abs(correction := corrected(trial)).max() <= peak:
                tried = _errors_and_slopes(plain + correction, anharmonicity, wanted)
                if cost(tried[0], trial) < before:
                    departure, (errors, slopes) = trial, tried
                    break
        else:
            break
    return corrected(departure)


def drag_angles(rotation: Rotate, samples: int, anharmonicity: float) -> Complex:
    """DRAG's share of each of the rotation's samples, as I + iQ times the sample's duration."""
    # Rounded, so that rotations which differ only by rounding share one waveform.
    angle, third_level = (
        float(f"{x:.10g}") for x in (abs(rotation.angle), anharmonicity * rotation.duration)
    )
    if not angle or not third_level:
        return np.zeros(samples, dtype=complex)
    axis = math.copysign(1, rotation.angle) * np.exp(1j * rotation.phase)
    return np.asarray(axis * _correction(angle, rotation.shape, samples, third_level))


def samples_for(rotation: Rotate, step: float, anharmonicity: float) -> int:
    """The samples that a rotation is shaped on: its own, if it lasts a whole number of steps.

    Otherwise they are fine enough to stand for a smooth pulse.
    """
    ticks = rotation.duration / step if step else 0.0
    if round(ticks) and abs(ticks - round(ticks)) < 1e-6:
        return round(ticks)
    return int(np.clip(4 * abs(anharmonicity) * rotation.duration, 32, 256))
