"""The order, the gap and the ancilla's axis that the direct recovery takes on a real device."""

import pytest

from gpg.config.load import load_config
from gpg.errors import InputError
from gpg.protocol import direct
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.parameters import Levels, with_parameters
from gpg.protocol.score import score_fidelity
from gpg.studies.tune.hopping import free_values

TIMES = {"displacement_time": 0.03, "rotation_time": 0.03, "readout_time": 1}
TIMED = {
    "code": [2, 2],
    "device": TIMES | {"coupling": "fixed", "pulse_shape": "gaussian", "reset_time": 6},
    "noise": {"loss": 6e-5, "dephasing": 8e-5, "relaxation": 1.6e-4},
    "protocol": {"recovery": "direct", "loops": "echoed"},
    "relative_tolerance": 0.1,
}


def experiment_of(config):
    return load_config(config).experiment


def infidelity(experiment):
    return 1 - score_fidelity(compile_experiment(experiment), experiment).entanglement_fidelity


def test_the_ancilla_waits_on_its_equator_only_where_photons_harm_it():
    instant = TIMED | {"device": {"coupling": "fixed"}}
    tilts = [choices_of(experiment_of(one))["tilt_parity_of_5"].value.m for one in (TIMED, instant)]
    assert tilts == [(1,), (0,)]


def test_a_tuned_gate_without_the_table_keeps_its_ancilla_at_the_poles():
    experiment = experiment_of(TIMED)
    values = free_values(choices_of(experiment))
    del values["tilt_parity_of_5"]
    older, at_the_poles, tilted = (
        compile_experiment(with_parameters(experiment, values | more)).cases[0].root.readout
        for more in ({}, *({"tilt_parity_of_5": Levels((tilt,))} for tilt in (0, 1)))
    )
    assert older.pointer.pulses == at_the_poles.pointer.pulses != tilted.pointer.pulses


def test_a_gap_that_a_sector_has_no_room_for_is_refused():
    experiment = with_parameters(experiment_of(TIMED), {"edge_parity_of_5": Levels((1.5,))})
    with pytest.raises(InputError, match=r"tuned.tables.edge_parity_of_5: must be 0.5$"):
        compile_experiment(experiment)


@pytest.mark.slow
def test_six_qubits_take_the_better_order(monkeypatch):
    experiment = experiment_of(TIMED | {"code": [2, 3]})
    chosen = infidelity(experiment)
    monkeypatch.setattr(direct, "_gate_first_pays", lambda *_: False)
    assert chosen < 0.8 * infidelity(experiment)


@pytest.mark.slow
def test_nine_qubits_leave_a_wider_gap_for_a_dimmer_pointer():
    """They are played without their noise, whose scatter would hide the gain."""
    planned = {"code": [3, 3], "noise": {}, "compile_for": {"noise": TIMED["noise"]}}
    experiment = experiment_of(TIMED | planned)
    narrow = with_parameters(experiment, {"edge_parity_of_10": Levels((1.0,))})
    gate = choices_of(experiment)["map_parity_of_10"]
    more_layers = gate.value.gpg_count - choices_of(narrow)["map_parity_of_10"].value.gpg_count
    their_decay = max(1, more_layers) * gate.setting.layer_error(gate.qubits)
    assert infidelity(experiment) + their_decay < infidelity(narrow)
