"""The whole protocol: exact without noise, and within its bounds with it."""

import math

import numpy as np
import pytest
from replaying import replay_export

import gpg
from gpg.config.load import load_config
from gpg.errors import InputError
from gpg.protocol.compile import compile_experiment

CODE = {"code": {"g": 2, "n": 2}}
TILTED = [[0.6, 0], [0, 0.8]]
PLUS_I = np.array([1, 0, 1j * math.sqrt(2), 0, 1]) / 2


def infidelity(config):
    return 1 - gpg.run(config).entanglement_fidelity


def table(g, n, u, one):
    """The syndromes' probabilities, for an inserted qubit with the population `one` in |1>."""
    size = g * n * u
    f = size / (2 * u * (size + 1))
    return {
        ((size + 1) / 2, 0): (1 - one) * (1 - f),
        ((size + 1) / 2, 1): one * (1 / (size + 1) + f),
        ((size - 1) / 2, 0): one * (size / (size + 1) - f),
        ((size - 1) / 2, g - 1): (1 - one) * f,
    }


def probabilities(result):
    return {(syndrome.j, syndrome.w): syndrome.probability for syndrome in result.syndromes}


@pytest.mark.parametrize(
    "code", [(2, 2, 1), (3, 3, 1), (3, 2, 1), (2, 3, 1), (2, 2, 2), (3, 2, 1.5)], ids=str
)
def test_every_code_is_recovered_whatever_is_inserted(code):
    for state, one, position in (
        ("0", 0, 0),
        ("1", 1, 4),
        (TILTED, 0.64, 2),
        ("mixed", 0.5, "random"),
    ):
        insertion = {"state": state, "position": position}
        result = gpg.run({"code": dict(zip("gnu", code, strict=True)), "insertion": insertion})
        assert probabilities(result) == pytest.approx(table(*code, one), abs=1e-6)
        assert result.entanglement_fidelity > 1 - 1e-6
        assert result.peak_photons <= 100


@pytest.mark.parametrize("position", [0, 1, 4])
def test_brute_force_recovers_the_qubit_from_each_position(position, tmp_path):
    config = CODE | {"insertion": {"state": TILTED, "position": position}}
    replayed = replay_export(config, tmp_path, "+i", PLUS_I, noiseless=True)
    assert replayed.fidelity == pytest.approx(gpg.run(config).state_fidelities["+i"], abs=1e-9)
    assert replayed.fidelity > 1 - 1e-6
    for (j, w), expected in table(2, 2, 1, 0.64).items():
        own = (p for labels, p in replayed.by_labels if (labels["j"], labels["w"]) == (j, w))
        assert sum(own) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("merged", [True, False])
@pytest.mark.parametrize(
    ("noise", "bound"),
    [
        ({"loss": 1e-4}, 3.5e-3),
        ({"dephasing": 1e-4}, 8e-3),
        ({"loss": 1e-4, "dephasing": 1e-4}, 1.1e-2),
    ],
    ids=["loss", "dephasing", "both"],
)
def test_infidelity_under_noise(noise, bound, merged):
    assert 1e-3 < infidelity(CODE | {"noise": noise, "protocol": {"merge_gates": merged}}) < bound


def test_kernel_agrees_with_the_closed_form():
    config = CODE | {"noise": {"loss": 1e-4, "dephasing": 1e-4}}
    exact, kernel = (gpg.run(config | {"engine": name}) for name in ("closed_form", "kernel"))
    assert kernel.engines == ["kernel"]
    np.testing.assert_allclose(kernel.transfer_matrix, exact.transfer_matrix, rtol=0, atol=1e-6)
    assert probabilities(kernel) == pytest.approx(probabilities(exact), abs=1e-6)


@pytest.mark.slow
def test_every_imperfection_at_once():
    terms = "loss thermal_photons mode_dephasing dephasing collective_dephasing relaxation"
    times = {"displacement_time": 0.01, "rotation_time": 0.01, "readout_time": 0.1}
    config = CODE | {
        "noise": dict.fromkeys(terms.split(), 1e-5) | {"homodyne_efficiency": 0.8},
        "device": times | {"reset_time": 0.1, "kerr": 1e-5, "detuning": 0.01},
        "tolerance": 1e-4,
    }
    result = gpg.run(config)
    assert 2e-3 < 1 - result.entanglement_fidelity < 7e-3
    assert sum(probabilities(result).values()) == pytest.approx(1, abs=result.numerical_error)
    assert result.peak_photons <= 100


@pytest.mark.parametrize(
    "change", [{"noise": {"mode_dephasing": 1e-5, "dephasing": 4e-5}}, {"device": {"kerr": 1e-3}}]
)
def test_gates_are_dimmed_where_that_pays(change):
    config = CODE | {"noise": {"dephasing": 1e-4}, "tolerance": 1e-4} | change
    bright = {"compile_for": {"noise": {"mode_dephasing": 0}, "device": {"kerr": 0}}}
    assert infidelity(config) < 0.6 * infidelity(config | bright)


@pytest.mark.parametrize(
    ("device", "bound"),
    [
        ({"chi": -3e5}, 1e-7),
        ({"detuning": 0.1, "qubit_detuning": 0.1, "displacement_time": 0.01}, 1e-7),
        ({"detuning": 0.1, "qubit_detuning": 0.1, "readout_time": 0.5, "reset_time": 0.1}, 1e-7),
        ({"residual_chi": 1e-4}, 1e-5),
        ({"kerr": 1e-5}, 1e-5),
    ],
    ids=str,
)
def test_known_terms_of_the_hamiltonian_are_compensated(device, bound):
    assert infidelity(CODE | {"device": device}) < bound


def test_a_warm_mode_costs_nothing_without_other_noise():
    assert infidelity(CODE | {"noise": {"thermal_photons": 0.05}}) < 1e-6


@pytest.mark.parametrize(("loops", "loss"), [("plain", 0.1), ("echoed", 0.2)])
def test_loops_are_closed_for_the_loss_unless_that_is_pinned(loops, loss):
    config, left = CODE | {"experiment": "encode", "noise": {"loss": loss}}, []
    for closure_loss in ("auto", 0):
        protocol = {"closure_loss": closure_loss, "loops": loops}
        experiment = load_config(config | {"protocol": protocol}).experiment
        pulses = compile_experiment(experiment).cases[0].root.steps[0].pulses
        loop = list(pulses[: pulses.index(gpg.Reset())])
        schedule = {"qubits": 4, "initial": [1, 0, 0, 0, 0], "noise": config["noise"]}
        left.append(gpg.play(schedule | {"pulses": loop}).photons)
    assert left[0] < 1e-12 and left[1] > 1e-4


@pytest.mark.parametrize("key", ["weight_pointer", "j_pointer", "readout_pointer"])
def test_the_compilers_pointer_beats_a_smaller_and_a_larger_one(key):
    config = CODE | {"noise": {"loss": 1e-4, "dephasing": 1e-4}}
    pinned = [infidelity(config | {"protocol": {key: size}}) for size in (4, 9)]
    assert infidelity(config) < min(pinned)


def test_a_pointer_beyond_the_cap_is_refused():
    with pytest.raises(InputError, match=r"protocol\.weight_pointer: 40 needs more than"):
        gpg.run(CODE | {"protocol": {"weight_pointer": 40}})


@pytest.mark.parametrize(
    ("detuning", "measurement"),
    [(0.45, "mapped"), (3, "mapped"), (-2 * math.pi, "mapped"), (3, "trotter")],
)
def test_a_detuned_drive_stays_under_the_cap(detuning, measurement):
    device = {"detuning": detuning, "displacement_time": 1}
    result = gpg.run(CODE | {"device": device, "protocol": {"j_measurement": measurement}})
    assert result.peak_photons <= 100
    assert 1 - result.entanglement_fidelity < (1e-6 if measurement == "mapped" else 1e-4)


@pytest.mark.parametrize(
    ("more", "warning"),
    [
        ({"tolerance": 1e-12}, "numerical_error is"),
        ({"calibration": {"displacement_amplitude": 0.05}}, "above device.max_photons"),
    ],
)
def test_a_result_warns_of_what_it_could_not_keep(more, warning):
    (found,) = gpg.run(CODE | {"experiment": "encode"} | more).warnings
    assert warning in found


def test_a_misread_outcome_gets_the_wrong_correction():
    config = CODE | {"protocol": {"readout_pointer": 1, "merge_gates": False}}
    result = gpg.run(config)
    assert 1 - result.entanglement_fidelity == pytest.approx(math.erfc(1 / 2) / 2, abs=1e-6)
    assert result.leakage < 1e-6


@pytest.mark.parametrize("protocol", [{}, {"recovery": "none"}, {"merge_gates": False}], ids=str)
def test_echo_cancels_an_error_in_the_qubit_frequency(protocol):
    config = CODE | {"calibration": {"qubit_frequency": 0.02}}
    assert infidelity(config | {"protocol": protocol}) > 1e-3
    assert infidelity(config | {"protocol": protocol | {"echo": True}}) < 1e-7


def test_a_mixed_insertion_is_the_mean_of_its_parts():
    config = CODE | {"noise": {"loss": 1e-3, "dephasing": 1e-3}}
    density = {"density_matrix": [[0.3, 0], [0, 0.7]]}
    zero, one, mixed = (
        gpg.run(config | {"insertion": {"state": state}}).transfer_matrix
        for state in ("0", "1", density)
    )
    np.testing.assert_allclose(mixed, 0.3 * zero + 0.7 * one, atol=1e-10)
    assert np.abs(zero - one).max() > 1e-5


def test_an_occasional_insertion_mixes_the_protocol_with_the_bare_encoding():
    config = CODE | {"noise": {"loss": 1e-3, "dephasing": 1e-3}}
    always, never = gpg.run(config), gpg.run(config | {"experiment": "encode"})
    sometimes = gpg.run(config | {"insertion": {"probability": 0.2}})
    expected = 0.2 * always.transfer_matrix + 0.8 * never.transfer_matrix
    np.testing.assert_allclose(sometimes.transfer_matrix, expected, atol=1e-10)
    assert sum(probabilities(sometimes).values()) == pytest.approx(0.2)
