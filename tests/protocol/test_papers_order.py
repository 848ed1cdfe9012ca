"""J² first, by the Trotter pointer, and then the weight."""

import pytest

import gpg
from gpg.config.load import load_config
from gpg.model.program import paths
from gpg.protocol.compile import compile_experiment

TROTTER = {"protocol": {"j_measurement": "trotter"}}


@pytest.mark.parametrize(("g", "upper"), [(2, 0.3), (3, 0.275)])
def test_the_qubit_is_recovered(g, upper):
    result = gpg.run(TROTTER | {"code": {"g": g, "n": g}, "tolerance": 5e-5})
    assert 1 - result.entanglement_fidelity + result.numerical_error < 1e-4
    expected = [upper, upper, 0.5 - upper, 0.5 - upper]
    assert [s.probability for s in result.syndromes] == pytest.approx(expected, abs=1e-4)
    assert result.peak_photons <= 100


def test_the_first_measurement_knows_only_the_number_of_qubits():
    pointers = []
    for code in ({"g": 2, "n": 3}, {"g": 3, "n": 2}):
        config = {"code": code, "experiment": "syndrome"} | TROTTER
        root = compile_experiment(load_config(config).experiment).cases[0].root
        assert all(path.labels[0][0] == "j" for path in paths(root))
        pointers.append(root.readout.pointer.pulses)
    assert pointers[0] == pointers[1]
