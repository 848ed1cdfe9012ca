"""The surrogate against the real simulator, and its adjoint against differences."""

import numpy as np
import pytest

import gpg
from gpg.config.load import load_config
from gpg.gates.circuit import CENTRING
from gpg.gates.fitting import FREE, Fit
from gpg.protocol.design import design_of
from gpg.protocol.tables import table_probe
from gpg.studies.tune.loops import reshaped
from gpg.studies.tune.mode import Model
from gpg.studies.tune.tree import GATES, LOOPS, Tree

NOISE = {"loss": 1e-3, "dephasing": 1e-3, "collective_dephasing": 2e-4, "homodyne_efficiency": 0.8}
NOISY = {"code": {"g": 2, "n": 2}, "noise": NOISE}


def surrogate(config):
    experiment = load_config(config).experiment
    design, model = design_of(experiment), Model.of(experiment)
    return design, lambda design: Tree(experiment, design, model)


@pytest.mark.parametrize(
    ("change", "share"),
    [
        ({}, 1e-3),
        ({"device": {"displacement_time": 0.02, "readout_time": 0.3, "reset_time": 0.1}}, 0.05),
        ({"noise": {"relaxation": 1e-4}}, 0.05),
        ({"noise": {"mode_dephasing": 1e-6, "dephasing": 1e-4}}, 0.1),
        ({"noise": {"dephasing": 1e-4}, "device": {"kerr": 3e-4}}, 0.1),
    ],
    ids=["closed form", "pulse times", "relaxation", "mode dephasing", "kerr"],
)
def test_surrogate_follows_the_simulator(change, share):
    design, tree = surrogate(NOISY | change)
    real = 1 - gpg.run(NOISY | change).entanglement_fidelity
    assert tree(design).infidelity == pytest.approx(real, rel=share)


@pytest.mark.parametrize("name", GATES)
def test_adjoint_gradient_is_that_of_the_whole_protocol(name):
    design, tree = surrogate(NOISY | {"device": {"rotation_time": 0.01}})
    gate, rng = design.gates[name], np.random.default_rng(0)
    fit = Fit(gate.goals, gate.qubits, 99)
    table = design.tables[name].copy()
    table[1:-1, CENTRING] = np.arange(len(table) - 2) % 2
    design = design.changed(name, fit.fill_areas(table))
    gradient = tree(design).gate_context(name).play(table)[1](fit.fill_areas)
    direction = np.zeros_like(table)
    direction[1:-1, FREE] = rng.normal(size=(len(table) - 2, 4)) * [0.1, 1, 1, 1]
    up, down = (
        tree(design.changed(name, fit.fill_areas(table + step * direction))).infidelity
        for step in (1e-5, -1e-5)
    )
    assert np.sum(gradient * direction[:, FREE]) == pytest.approx((up - down) / 2e-5, rel=1e-3)


@pytest.mark.parametrize("name", LOOPS)
def test_a_reshaped_loop_wins_back_what_a_poor_one_loses(name):
    design, tree = surrogate(NOISY)
    poor = design.tables[name] * [0.7, 0.7, 1]
    context = tree(design.changed(name, poor)).loop_context(name)
    table = reshaped(poor, context, design.loops[name], 100, lambda: None)
    assert table_probe(table).loop.peak(design.loops[name]) <= 100
    assert tree(design.changed(name, table)).infidelity < 1.02 * tree(design).infidelity
    assert context(table_probe(poor)) > 1.02 * tree(design).infidelity
