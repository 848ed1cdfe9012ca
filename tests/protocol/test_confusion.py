"""The syndromes' confusion is the same on state vectors as on density matrices."""

import numpy as np

from gpg.config.load import load_config
from gpg.engines.tree.sampled import Tree
from gpg.protocol import confusion
from gpg.protocol.compile import compile_experiment


def test_state_vectors_agree_with_density_matrices(monkeypatch):
    noise = {"loss": 1e-4, "relaxation": 2e-4, "homodyne_efficiency": 0.1}
    config = {"code": [2, 2], "experiment": "syndrome", "noise": noise, "tolerance": 2e-3}
    experiment = load_config(
        config | {"compile_for": {"noise": {"homodyne_efficiency": 1}}}
    ).experiment
    compiled = compile_experiment(experiment)
    monkeypatch.setattr(Tree, "samples_if_quicker", lambda *_: None)
    exact = confusion.syndrome_confusion(compiled, experiment)
    monkeypatch.setattr(Tree, "samples_if_quicker", lambda *_: 1e5)
    monkeypatch.setattr(confusion, "_on_density_matrices", None)
    found = confusion.syndrome_confusion(compiled, experiment)
    assert exact.assignment_error > 0.02
    assert (
        np.abs(found.matrix - exact.matrix).max() <= found.numerical_error + exact.numerical_error
    )
