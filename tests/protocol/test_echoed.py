"""Echoed loops: a coupling that stays on, devices that differ, and the resets that can go."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from replaying import replay_export

import gpg
from gpg.config.load import load_config
from gpg.config.write import tuned_config
from gpg.errors import InputError
from gpg.model.program import paths
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.parameters import with_parameters

BENCH = load_config(Path(__file__).parents[2] / "configs/bench.yaml").written
CODE = {"code": {"g": 2, "n": 2}}
NOISE = {"noise": {"loss": 1e-4, "dephasing": 1e-4}}
DIRECT = {"protocol": {"recovery": "direct"}}
ENCODE = CODE | {"experiment": "encode"}
PLUS_I = np.array([1, 0, 1j * np.sqrt(2), 0, 1]) / 2
# Offsets of 1% r.m.s.
OFFSETS = {"data": [0.012, -0.007, 0.003, -0.016, 0.009], "ancilla": [-0.011, 0.014, 0.002, -0.006]}


def infidelity(config):
    return 1 - gpg.run(config).entanglement_fidelity


def pulses(config):
    root = compile_experiment(load_config(config).experiment).cases[0].root
    return [path.pulses for path in paths(root)]


@pytest.mark.parametrize("coupling", ["switched", "fixed"])
@pytest.mark.parametrize("recovery", ["teleport", "direct"])
def test_either_coupling_is_exact_and_no_noisier_than_plain_loops(recovery, coupling):
    config = CODE | {"device": {"coupling": coupling}, "protocol": {"recovery": recovery}}
    assert infidelity(config) < 1e-6
    noisy = gpg.run(config | NOISE)
    assert 5e-4 < 1 - noisy.entanglement_fidelity < (1.2e-3 if recovery == "direct" else 3e-3)
    assert noisy.peak_photons <= 100


@pytest.mark.parametrize(
    "change",
    [
        {},
        DIRECT,
        {"protocol": {"recovery": "none"}},
        {"protocol": {"recovery": "unitary"}},
        {"protocol": {"merge_gates": False}},
        {"experiment": "syndrome"},
        {"experiment": "dicke"},
        {"experiment": "gate", "gate": "CNOT"},
    ],
    ids=str,
)
def test_every_experiment_allows_for_a_fixed_coupling_through_readouts_and_resets(change, tmp_path):
    device = {"coupling": "fixed", "chi": -2, "readout_time": 0.5, "reset_time": 0.2}
    config = CODE | {"device": device | {"detuning": 0.1, "qubit_detuning": 0.05}} | change
    assert infidelity(config) < 1e-6
    if "experiment" not in change:
        replayed = replay_export(config, tmp_path, "+i", noiseless=True)
        assert replayed.probability == pytest.approx(1, abs=1e-9)
        assert replayed.fidelity > 1 - 1e-6
        assert replayed.peak_photons <= 100


def test_the_trotter_pointer_allows_for_a_fixed_coupling():
    device = {"coupling": "fixed", "readout_time": 0.5}
    config = CODE | {"device": device, "protocol": {"j_measurement": "trotter"}, "tolerance": 5e-5}
    assert infidelity(config) < 1e-4


@pytest.mark.parametrize("code", [(3, 2, 1), (2, 3, 1), (2, 2, 1.25)], ids=str)
def test_direct_recovery_serves_every_gnu_code(code):
    config = DIRECT | {"code": dict(zip("gnu", code, strict=True)), "device": {"coupling": "fixed"}}
    for state in ("0", "1"):
        assert infidelity(config | {"insertion": {"state": state}}) < 1e-6


@pytest.mark.parametrize(("recovery", "bound"), [("teleport", 8e-3), ("direct", 5e-3)])
def test_the_bench_device(recovery, bound):
    assert 2e-3 < infidelity(BENCH | {"protocol": {"recovery": recovery}}) < bound


@pytest.mark.slow
def test_exported_pulses_survive_offsets_that_the_compiler_has_not_seen(tmp_path):
    planned = {name: BENCH[name] for name in ("noise", "drift", "variation")}
    real = {"variation": {"chi": OFFSETS}, "calibration": {"displacement_amplitude": -0.01}}
    config = CODE | DIRECT | real | {"device": BENCH["device"], "compile_for": planned}
    assert pulses(config) == pulses(BENCH | DIRECT)
    replayed = replay_export(config, tmp_path, "+i", PLUS_I)
    assert replayed.fidelity == pytest.approx(gpg.run(config).state_fidelities["+i"], abs=1e-6)
    assert replayed.fidelity > 1 - 2.5e-3


def test_a_drift_of_chi_is_planned_for():
    config = CODE | DIRECT | {"drift": {"chi": 0.01}, "tolerance": 1e-5}
    assert (
        infidelity(config)
        < 1e-3
        < 3e-3
        < infidelity(config | {"compile_for": {"drift": {"chi": 0}}})
    )


@pytest.mark.parametrize("key", ["chi", "displacement_amplitude"])
def test_no_light_shift_is_left_to_go_wrong(key):
    config = CODE | {"calibration": {key: 0.01}}
    assert infidelity(config) < 1.5e-2 < 0.3 < infidelity(config | {"protocol": {"loops": "plain"}})


def test_composite_pulses_answer_a_drift_of_the_rotation_angle():
    config = ENCODE | {"calibration": {"rotation_angle": 0.01}}
    planned = {"compile_for": {"drift": {"rotation_angle": 0.01}}}
    assert infidelity(config | planned) < 2e-6 < 1e-3 < infidelity(config)


def test_a_drift_of_the_qubit_frequency_brings_the_echo():
    assert infidelity(CODE | {"drift": {"qubit_frequency": 0.02}}) < 1e-6


def test_the_compiler_learns_no_sign_and_no_calibration_error():
    offsets = np.array(OFFSETS["data"][:4])
    made = [
        pulses(
            ENCODE
            | NOISE
            | {"variation": {"chi": {"data": own.tolist()}}, "calibration": {"chi": error}}
        )
        for own, error in ((offsets, 0.01), (-offsets[::-1], -0.02))
    ]
    assert made[0] == made[1] != pulses(ENCODE | NOISE)


def resets(config):
    return sum(isinstance(pulse, gpg.Reset) for pulse in pulses(config)[0])


def test_resets_go_where_they_take_time():
    slow = CODE | NOISE | {"device": {"reset_time": 5}}
    assert resets(slow) == 0 < resets(CODE | NOISE)
    assert resets(slow | ENCODE | {"protocol": {"reset_after_gates": True}}) > 0
    assert resets(CODE | {"protocol": {"reset_after_gates": False}}) == 0
    assert resets(slow | ENCODE | {"protocol": {"loops": "plain"}}) > 0


def test_the_size_of_the_registers_adds_no_reset_but_to_tables_that_were_tuned_with_them():
    large = {"recovery": "direct", "output_code": [3, 3]}
    config = CODE | NOISE | {"device": {"reset_time": 5}, "protocol": large}
    tuned = as_tables(config)
    assert resets(config) == resets(tuned) == 0
    (row,) = tuned["tuned"]["tables"]["entangle_parity_of_5"]
    tuned["tuned"]["tables"]["entangle_parity_of_5"] = [row[:3]]
    assert resets(tuned) == 2


def test_without_resets_the_gate_is_as_good_as_with_instant_ones():
    config = ENCODE | NOISE | {"device": {"coupling": "fixed"}}
    slow = config | {"device": {"coupling": "fixed", "reset_time": 5}}
    assert infidelity(slow) == pytest.approx(infidelity(config), rel=0.1)
    assert infidelity(slow | {"protocol": {"reset_after_gates": True}}) > 5 * infidelity(slow)
    assert gpg.run(slow).gpg_count > 0


def as_tables(config):
    loaded = load_config(config)
    values = {name: choice.value for name, choice in choices_of(loaded.experiment).items()}
    return tuned_config(loaded, with_parameters(loaded.experiment, values))


@pytest.mark.parametrize("protocol", [{}, {"recovery": "direct"}, {"loops": "plain"}], ids=str)
def test_tables_hold_every_choice(protocol):
    config = CODE | NOISE | {"protocol": protocol}
    tuned = as_tables(config)
    assert tuned["tuned"].get("format_version", 1) == (1 if "loops" in protocol else 2)
    assert pulses(tuned | {"seed": 1}) == pulses(config)


def test_tables_of_the_first_format_imply_plain_loops():
    tuned = as_tables(ENCODE | {"protocol": {"loops": "plain"}})
    implied = load_config(tuned | {"protocol": {}}).experiment
    assert implied == load_config(tuned).experiment
    with pytest.raises(InputError, match="tuned: these pulses were made for"):
        compile_experiment(replace(implied, protocol=replace(implied.protocol, loops="echoed")))


@pytest.mark.parametrize(
    ("name", "table", "cause"),
    [
        ("entangle_direct", [[0.03, 50, 1.5]], "1 to 1000 loops"),
        ("entangle_direct", [[0.03, 500, 2]], "above device.max_photons"),
        ("pointer_direct", [[0, 9, 0.6], [0, 0, 0]], "and 5 in the last"),
        ("pointer_direct", [[0, 9, 0.6], [0, 0, 3, 0, -3]], "must rise"),
        ("encode", [[0, 0, 0, 0], [0.1, -1, 0, 0]], "negative"),
    ],
)
def test_a_damaged_table_is_refused(name, table, cause):
    tuned = as_tables(CODE | DIRECT)
    tuned["tuned"]["tables"][name] = table
    with pytest.raises(InputError, match=f"tuned.tables.{name}: .*{cause}"):
        gpg.run(tuned)


def test_mode_dephasing_dims_the_entangler():
    config = CODE | DIRECT | {"noise": {"mode_dephasing": 3e-5, "dephasing": 3e-5}}
    config |= {"tolerance": 1e-4}
    bright, name = as_tables(config), "entangle_parity_of_5"
    bright["tuned"]["tables"][name] = as_tables(CODE | DIRECT | NOISE)["tuned"]["tables"][name]
    assert infidelity(config) < infidelity(bright) - 2e-4


def test_direct_recovery_takes_the_better_order_and_tables_keep_theirs():
    entangle_first, gate_first = (as_tables(CODE | DIRECT | more) for more in ({}, NOISE))
    assert infidelity(CODE | DIRECT | NOISE) < 0.8 * infidelity(entangle_first | NOISE)
    drift = {"drift": {"displacement_amplitude": 0.01}, "tolerance": 1e-4}
    assert "read_direct" in as_tables(BENCH | DIRECT)["tuned"]["tables"]
    assert pulses(gate_first | drift) == pulses(gate_first)


def test_both_measurements_survive_unseen_offsets_and_keep_the_state():
    planned = {name: BENCH[name] for name in ("noise", "drift", "variation")}
    config = CODE | {"experiment": "syndrome", "device": BENCH["device"], "compile_for": planned}
    config |= {"variation": {"chi": {"data": OFFSETS["data"]}}}
    config |= {"calibration": {"displacement_amplitude": 0.01}}
    result = gpg.run(config)
    assert result.assignment_error < 1e-3
    assert result.entanglement_fidelity > 1 - 2e-3
    plain = {"protocol": {"loops": "plain"}, "device": {"coupling": "switched"}}
    assert infidelity(config | plain) > 0.1


@pytest.mark.slow
def test_direct_recovery_when_every_pulse_takes_time():
    times = {"displacement_time": 0.03, "rotation_time": 0.03, "readout_time": 0.9}
    device = times | {"coupling": "fixed", "pulse_shape": "gaussian", "reset_time": 0.3}
    config = CODE | DIRECT | {"device": device, "compile_for": {"noise": {"dephasing": 1e-4}}}
    result = gpg.run(config | {"tolerance": 5e-4})
    assert 1 - result.entanglement_fidelity < 1e-3
    assert result.peak_photons <= 100


def test_loss_during_the_readout_dims_the_pointer_beside_a_coupled_ancilla():
    """With stored gates, since the harm depends on the values of m that a gate leaves."""
    stored = load_config(Path(__file__).parents[1] / "stored/format-2/tuned-parity.yaml").written
    bright = stored | {"device": {"coupling": "fixed", "readout_time": 1.8}}
    gates = {
        name: rows for name, rows in stored["tuned"]["tables"].items() if "pointer" not in name
    }
    designed = bright | {"tuned": stored["tuned"] | {"tables": gates}}
    assert infidelity(designed) < 0.6 * infidelity(bright)
