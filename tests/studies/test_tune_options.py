"""What `tune` may choose beyond the compiler, and the devices of a laboratory."""

import numpy as np
import pytest

from gpg.config.load import load_config
from gpg.errors import InputError
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.parameters import Levels, with_parameters
from gpg.protocol.score import score
from gpg.studies.tune.hopping import free_values
from gpg.studies.tune.objective import Estimator
from gpg.studies.tune.proposals import search_at

DIRECT = {"code": [2, 2], "device": {"coupling": "fixed"}, "protocol": {"recovery": "direct"}}
NOISY = DIRECT | {"noise": {"dephasing": 1e-4}}


def with_options(config, **options):
    """Its gates are those that the compiler makes without the options."""
    experiment = load_config(config).experiment
    levels = {f"{name}_parity_of_5": Levels((value,)) for name, value in options.items()}
    stand_ins = free_values(choices_of(experiment))
    return with_parameters(experiment, stand_ins | levels)


def infidelity(experiment):
    return 1 - score(compile_experiment(experiment), experiment).entanglement_fidelity


def test_planar_starts_meet_symmetric_goals_with_fewer_layers_than_counting_allows():
    """The parity gate has 36 constraints, and k layers have 3k + 3 parameters."""
    choice = choices_of(with_options(NOISY, basis=1))["map_parity_of_5"]
    search = search_at(choice, 100.0)
    trials = (search.planar_trial() for _ in range(200))
    assert any(own.gpg_count < 11 and search.cost(own) < np.inf for own in trials)


def test_the_qubit_is_recovered_in_the_other_basis():
    experiment = with_options(NOISY, basis=1)
    choices = choices_of(experiment)
    gates = {
        name: search_at(choices[name], 100.0).best()
        for name in ("map_parity_of_5", "fixup_parity_of_5")
    }
    values, old_fixup = free_values(choices) | gates, choices["fixup_parity_of_5"].value
    assert infidelity(with_parameters(experiment, values)) < 1.5e-3
    assert infidelity(with_parameters(experiment, values | {"fixup_parity_of_5": old_fixup})) > 0.5


def test_an_ancilla_on_the_equator_loses_less_to_the_pointers_photons():
    config = DIRECT | {"noise": {"loss": 1e-4}, "device": {"coupling": "fixed", "readout_time": 1}}
    at_poles, tilted = (infidelity(with_options(config, tilt=tilt)) for tilt in (0, 1))
    assert tilted < 0.7 * at_poles


@pytest.mark.parametrize("option", ["basis", "tilt"])
def test_an_option_is_0_or_1(option):
    with pytest.raises(InputError, match=f"tuned.tables.{option}_parity_of_5: must be 0 or 1"):
        compile_experiment(with_options(NOISY, **{option: 2}))


def test_a_candidate_is_screened_out_only_above_the_bound():
    config = NOISY | {"experiment": "encode", "drift": {"chi": 0.01}}
    estimator = Estimator(experiment := load_config(config).experiment, lambda: None)
    values = free_values(choices_of(experiment))
    whole = estimator.infidelity(values)
    assert estimator.screened(values, 1.01 * whole) == whole
    assert estimator.screened(values, 0.1 * whole) == pytest.approx(whole)
