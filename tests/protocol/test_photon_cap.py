"""No branch passes max_photons, by integrating each weight's classical path, Kerr included."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gpg.config.load import load_config
from gpg.model.program import paths
from gpg.model.pulses import Couple, Displace, Homodyne, Insert, Reset, Rotate
from gpg.protocol.compile import compile_experiment

TIMES = {"displacement_time": 0.02, "rotation_time": 0.01, "readout_time": 0.2}
SLICES = 8
UP = (0.0, 0.0, 1.0)


def brightest(pulses, qubits, ancilla_qubits, device, loss):
    """A register that is being turned adds nothing to the mode's frequency."""
    data, ancilla = np.arange(qubits + 1)[:, None] - qubits / 2, np.array([-ancilla_qubits / 2])
    alpha, peak, axes = 0j, 0.0, np.array([UP, UP])
    for pulse in pulses:
        register = getattr(pulse, "register", None)
        on = np.array([register in (name, "both") for name in ("data", "ancilla")])
        chis = np.where(on & isinstance(pulse, Couple), device.chi, device.residual_chi)
        if isinstance(pulse, Rotate):
            if on[1] and len(ancilla) == 1:
                ancilla = np.arange(ancilla_qubits + 1) - ancilla_qubits / 2
            vector = pulse.angle * np.array([np.cos(pulse.phase), np.sin(pulse.phase), 0])
            axes[on], chis[on] = Rotation.from_rotvec(vector).apply(axes[on]), 0
        else:
            if np.abs(axes[:, 2]).min() < 1 - 1e-9:
                assert not np.any(alpha), "only a flip keeps one branch for each weight"
            elif np.any(alpha):
                data, ancilla = data * axes[0, 2], ancilla * axes[1, 2]
            axes[:] = UP
        if isinstance(pulse, Reset | Homodyne):
            alpha = 0j
        elif isinstance(pulse, Insert):
            data = np.arange(len(data) + 1)[:, None] - len(data) / 2
        chis *= axes[:, 2]
        rate = loss / 2 + 1j * (device.detuning + chis[0] * data + chis[1] * ancilla)
        slices = SLICES if pulse.duration else 1
        half_kick = pulse.amplitude / slices / 2 if isinstance(pulse, Displace) else 0
        for _ in range(slices if half_kick or np.any(alpha) else 0):
            alpha = alpha + half_kick
            turning = rate + 1j * device.kerr * abs(alpha) ** 2
            alpha = alpha * np.exp(-turning * pulse.duration / slices) + half_kick
            peak = max(peak, np.abs(alpha).max() ** 2)
    return peak


@pytest.mark.parametrize(
    "change",
    [
        {"noise": {"loss": 1e-2}},
        {"device": TIMES | {"chi": -2, "detuning": 0.3}},
        {"device": TIMES | {"kerr": 1e-4}, "noise": {"dephasing": 1e-2}},
        {"device": TIMES | {"kerr": -2e-3}, "noise": {"dephasing": 1e-2}},
        {"device": {"kerr": 2e-3}, "noise": {"dephasing": 1e-2}},
        {"device": TIMES | {"residual_chi": 1e-2}},
        {"device": {"residual_chi": -1e-2, "chi": -1}, "protocol": {"echo": True}},
        {"noise": {"thermal_photons": 0.1, "homodyne_efficiency": 0.05}},
        {"device": {"max_photons": 1.5625}},
        {"device": {"max_photons": 0.2}, "experiment": "dicke"},
        {"device": TIMES | {"kerr": 1e-4}, "protocol": {"merge_gates": False}},
        {"device": TIMES | {"residual_chi": 1e-2}, "experiment": "gate", "gate": "CNOT"},
    ],
    ids=str,
)
def test_no_branch_passes_the_cap(change):
    experiment = load_config({"code": {"g": 2, "n": 2}} | change).experiment
    compiled, device = compile_experiment(experiment), experiment.device
    peak = max(
        brightest(path.pulses, 4, compiled.ancilla_qubits, device, experiment.noise.loss)
        for path in paths(compiled.cases[0].root)
    )
    assert 0.5 * device.max_photons < peak <= device.max_photons
