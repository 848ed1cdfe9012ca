"""The estimate that `tune` searches on, and its gradient, against the simulator."""

import numpy as np
import pytest

from gpg.config.load import load_config
from gpg.engines.estimate import mean_field
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.parameters import with_parameters
from gpg.protocol.score import score
from gpg.studies.tune.clock import Clock
from gpg.studies.tune.descent import Descent
from gpg.studies.tune.hopping import free_values
from gpg.studies.tune.objective import Estimator

NOISY = {"code": {"g": 2, "n": 2}, "noise": {"loss": 1e-4, "dephasing": 1e-4}}
PLAIN, DIRECT = {"protocol": {"loops": "plain"}}, {"protocol": {"recovery": "direct"}}
FIXED = {"device": {"coupling": "fixed"}}
DRIFT = {"drift": {"displacement_amplitude": 0.01}, "variation": {"chi": 0.01}}
TIMES = {"displacement_time": 0.01, "rotation_time": 0.01, "readout_time": 0.3, "reset_time": 0.1}
# Nine tenths of the error is then that of the flips, which the estimate adds as probabilities.
SLOW_FLIPS = {"coupling": "fixed", "rotation_time": 0.1}
ENCODE = {"experiment": "encode"}


def prepared(change):
    """The objective, the compiler's values, and the simulator's infidelity for any values."""
    experiment = load_config(NOISY | change).experiment

    def simulated(values):
        own = with_parameters(experiment, values)
        return 1 - score(compile_experiment(own), own).entanglement_fidelity

    return Estimator(experiment, lambda: None), free_values(choices_of(experiment)), simulated


@pytest.mark.parametrize(
    ("change", "share"),
    [
        (PLAIN | {"device": {"residual_chi": 5e-3}}, 1e-4),
        ({"insertion": {"probability": 0.5}, "protocol": {"recovery": "unitary"}}, 1e-8),
        ({"experiment": "syndrome"}, 1e-8),
        ({"experiment": "gate", "gate": "CNOT"}, 1e-8),
        ({"experiment": "dicke"}, 1e-8),
        ({"insertion": {"count": 0}, "deletion": {"count": 1}}, 1e-8),
        (DIRECT | FIXED, 1e-3),
        (ENCODE | FIXED | DRIFT, 0.01),
        (ENCODE | {"device": TIMES}, 0.05),
        (ENCODE | {"device": SLOW_FLIPS, "tolerance": 1e-5}, 0.35),
        (ENCODE | {"noise": {"relaxation": 1e-4}}, 0.05),
        (ENCODE | {"noise": {"mode_dephasing": 1e-6, "dephasing": 1e-4}}, 0.1),
        (ENCODE | {"device": {"kerr": 3e-4, "chi_prime": 1e-4}}, 0.1),
    ],
    ids=str,
)
def test_the_estimate_follows_the_simulator(change, share):
    objective, values, simulated = prepared(change)
    assert objective.infidelity(values) == pytest.approx(simulated(values), rel=share)


@pytest.mark.parametrize(
    "change",
    [
        {"device": {"qubit_detuning": 0.3, "readout_time": 0.5}},
        {"variation": {"chi": {"data": [0.01, 0, 0, 0, 0]}}},
    ],
    ids=str,
)
def test_the_estimate_follows_a_gate_before_a_trotter_pointer(change):
    protocol = {"j_measurement": "trotter", "recovery": "none", "trotter_rounds": 6}
    objective, values, simulated = prepared(change | {"protocol": protocol, "tolerance": 1e-5})
    table = values["encode"].table.copy()
    table[1, -1] += 0.05
    wrong = {**values, "encode": type(values["encode"])(table)}
    estimated, exact = (
        [f(one) for one in (values, wrong)] for f in (objective.infidelity, simulated)
    )
    assert 0.5 * exact[0] < estimated[0] < exact[0]
    assert np.diff(estimated) == pytest.approx(np.diff(exact), rel=0.01)


@pytest.mark.parametrize(
    "change",
    [PLAIN | {"device": {"residual_chi": 5e-3, "qubit_detuning": 0.1}}, DIRECT | FIXED],
    ids=str,
)
def test_the_gradient_by_each_parameter_is_the_simulators(change, monkeypatch):
    monkeypatch.setattr(mean_field, "_NEGLIGIBLE", (0, 0))
    objective, values, simulated = prepared(change)
    descent, rng = Descent(objective, values, Clock(1e9)), np.random.default_rng(0)
    # Away from the minimum, and from the kinks at the cap and where two branches are the brightest.
    for name, own in descent.coordinates(values).items():
        values[name] = own.moved(1e-3 * rng.uniform(size=own.size))
    free = descent.coordinates(values)
    _, gradients = objective.gradient(values, free)
    for name, own in free.items():
        direction = rng.normal(size=own.size) * (gradients[name] != 0)
        up, down = (simulated({**values, name: own.moved(x * direction)}) for x in (1e-6, -1e-6))
        assert direction.any()
        assert gradients[name] @ direction == pytest.approx((up - down) / 2e-6, rel=1e-3, abs=1e-7)


def test_a_pointer_at_the_cap_is_dimmed_where_its_light_is_lost():
    name, values = "pointer_parity_of_5", prepared(DIRECT | FIXED)[1]
    slow = {"device": {"coupling": "fixed", "readout_time": 2}}
    objective, _, simulated = prepared(DIRECT | slow)
    descent = Descent(objective, values, Clock(1e9))
    descent._measure_curvature(name, descent._models[name])
    list(descent._descend([name], 6))
    assert values[name].peak(5) > 99 and descent.values[name].peak(5) < 80
    assert simulated(descent.values) < 0.8 * simulated(values)
