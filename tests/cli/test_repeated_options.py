"""No value on the command line is dropped silently."""

import pytest
from command_line import gpgsim


@pytest.mark.parametrize(
    ("line", "option"),
    [
        ("require c.yaml --fidelity 0.9 --vary noise.loss --vary=noise.t1", "--vary"),
        ("require c.yaml --fidelity 0.9 --fidelity 0.99 --vary noise.loss", "--fidelity"),
        ("export c.yaml --out a --state 0 --state 1", "--state"),
        ("sweep c.yaml --out a --out b", "--out"),
        ("play c.yaml --times 1 --times 2", "--times"),
    ],
)
def test_two_values_for_one_option_are_refused(line, option):
    done = gpgsim(*line.split())
    assert done.code == 2
    assert f"{option}: takes one value, but is given" in done.err


def test_a_key_that_is_set_twice_takes_the_last_value_with_a_warning(tmp_path):
    (path := tmp_path / "s.yaml").write_text("qubits: 1\ninitial: [1, 0]\npulses: []\n")
    same = "--json", "--json", "--engine", "auto", "--engine", "auto"
    done = gpgsim("play", path, *same, "--set", "prior=0.5", "--set", "prior=0.25")
    assert done.json["probability"] == 0.25
    assert done.err.strip() == "warning: prior is set twice, and 0.25 replaces 0.5"
