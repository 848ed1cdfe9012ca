"""Each recovery and output code, against a replay on all bit strings."""

import numpy as np
import pytest
from replaying import replay_export

import gpg

CODE = {"code": {"g": 2, "n": 2}}
FIVE_QUBITS = {"g": 2, "n": 2, "u": 1.25}
FIVE = np.sqrt([[1, 0, 0, 0, 1, 0], [0, 0, 2, 0, 0, 0]]) / np.sqrt(2)
NINE = np.sqrt([[1, 0, 0, 0, 0, 0, 3, 0, 0, 0], [0, 0, 0, 3, 0, 0, 0, 0, 0, 1]]) / 2
SEVEN = np.array([15**0.5, 0, 7**0.5, 0, 21**0.5, 0, -(21**0.5), 0]) / 8
BGM = np.sqrt([1, 0, 0, 0, 3, 0, 0]) / 2
ANY = np.array([[0.6, 0, 0.8j, 0], [0, 0.8, 0, -0.6]])
AMPLITUDES = {"amplitudes": [[[x.real, x.imag] for x in word] for word in ANY.tolist()]}
CASES = {
    "one more qubit": ({"output_code": FIVE_QUBITS}, FIVE),
    "another gap": ({"output_code": {"g": 3, "n": 3}}, NINE),
    "pollatsek-ruskai": ({"output_code": "pollatsek_ruskai"}, [SEVEN, SEVEN[::-1]]),
    "bgm": ({"output_code": {"name": "bgm", "b": 2, "g": 2, "m": 1}}, [BGM, BGM[::-1]]),
    "amplitudes": ({"output_code": AMPLITUDES}, ANY),
    "amplitudes, plain": ({"output_code": AMPLITUDES, "merge_gates": False}, ANY),
    "unitary": ({"recovery": "unitary"}, FIVE),
    "unitary, plain": ({"recovery": "unitary", "merge_gates": False}, FIVE),
    "none": ({"recovery": "none"}, None),
}


def check(config, words, out):
    result = gpg.run(config)
    assert result.entanglement_fidelity > 1 - 1e-6
    ideal = None if words is None else np.array([1, 1j]) @ words / np.sqrt(2)
    replayed = replay_export(config, out, "+i", ideal, noiseless=True)
    assert replayed.probability == pytest.approx(1, abs=1e-9)
    assert replayed.fidelity == pytest.approx(result.state_fidelities["+i"], abs=1e-9)
    assert replayed.peak_photons <= 100
    return replayed


@pytest.mark.parametrize("case", CASES)
def test_recovery(case, tmp_path):
    protocol, words = CASES[case]
    check(CODE | {"protocol": protocol}, words, tmp_path)


def test_an_untouched_code_is_teleported_too_if_the_output_has_another_size(tmp_path):
    config = CODE | {"protocol": {"output_code": FIVE_QUBITS}, "insertion": {"probability": 0.4}}
    check(config, FIVE, tmp_path)


def test_unitary_recovery_teleports_only_from_the_lower_sector(tmp_path):
    replayed = check(CODE | {"protocol": {"recovery": "unitary"}}, FIVE, tmp_path)
    assert {(labels["j"], "readout" in labels) for labels, _ in replayed.by_labels} == {
        (2.5, False),
        (1.5, True),
    }
