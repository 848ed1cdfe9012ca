"""Deletions and several insertions, on codes other than the paper's."""

import numpy as np
import pytest
from command_line import gpgsim
from random_codes import random_code
from replaying import replay_export

import gpg
from gpg.codes import aab_code
from gpg.config.load import load_config
from gpg.errors import InputError
from gpg.studies.baselines import decoded_fidelity, ideal_syndromes

SHORTEST, SEVEN = "Q(1,1,1,-)", "Q(2,1,2,-)"
# The shortest code, with a phase on each weight.
COMPLEX = {"amplitudes": aab_code(1, 1, 1).codewords.T * np.exp(0.7j * np.arange(5)) * [[1], [1j]]}
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot correct")
NOISE = {"loss": 1e-3, "dephasing": 2e-3}


def config(code, deleted, inserted, recovery="teleport", state="mixed", output=None, **more):
    return more | {
        "code": code,
        "deletion": {"count": deleted},
        "insertion": {"count": inserted, "state": state},
        "protocol": {"recovery": recovery, "output_code": output},
    }


@pytest.mark.parametrize(
    "written",
    [
        config([2, 2], 1, 0),
        config([2, 2], 1, 0, "direct", device={"coupling": "fixed"}),
        config("(2,2,1)+1", 1, 0, "unitary"),
        config(COMPLEX, 0, 1, "direct", "+i"),
        config(SHORTEST, 0, 1, state="+", device={"coupling": "fixed"}),
        config(SHORTEST, 0, 1, "none", "1"),
        config(SEVEN, 1, 1, "direct", "+"),
    ],
    ids=lambda x: f"{x['deletion']['count']}-{x['insertion']['count']}-{x['protocol']['recovery']}",
)
def test_errors_within_the_distance_are_corrected(written):
    result = gpg.run(written)
    assert result.entanglement_fidelity > 1 - 1e-6
    assert (result.optimal_fidelity, result.warnings) == (1, [])


@pytest.mark.parametrize("recovery", ["teleport", "direct", "unitary"])
def test_other_errors_are_decoded_as_well_as_the_error_spaces_allow(recovery):
    result = gpg.run(written := config([2, 2], 1, 1, recovery))
    assert result.optimal_fidelity == pytest.approx(0.625, abs=1e-6)
    expected = decoded_fidelity(load_config(written).experiment)
    assert result.entanglement_fidelity == pytest.approx(expected, abs=1e-6)
    assert "cannot correct 1 deletion and 1 insertion" in result.warnings[0]


@pytest.mark.parametrize("deleted", [0, 1])
def test_direct_recovery_reports_its_syndromes_as_not_read(deleted):
    written = config([2, 2], deleted, 1, "direct")
    written["insertion"]["probability"] = 0.25
    (syndrome,) = gpg.run(written).syndromes
    assert (syndrome.j, syndrome.w) == (None, None)
    assert syndrome.probability == pytest.approx(1 if deleted else 0.25)


def test_a_random_code_comes_close_to_its_bound():
    result = gpg.run(config({"amplitudes": random_code(3, 4).codewords.T}, 1, 0, "direct"))
    assert 0 < result.optimal_fidelity - result.entanglement_fidelity < 0.07


def test_syndromes_are_read_with_their_ideal_chances_and_each_has_a_name_of_its_own():
    written = config([2, 2], 1, 2, state="+", experiment="syndrome")
    written["insertion"]["probability"] = 0.7
    result = gpg.run(written)
    ideal = {(x.j, x.w): x.probability for x in ideal_syndromes(load_config(written).experiment)}
    assert {(x.j, x.w): x.probability for x in result.syndromes} == pytest.approx(ideal, abs=1e-6)
    assert sum(ideal.values()) == pytest.approx(1)
    assert result.assignment_error < 1e-6


@pytest.mark.parametrize(
    "written",
    [
        config([2, 2], 1, 0, noise=NOISE),
        config([2, 2], 0, 2, "direct", "+", {"amplitudes": [[1, 0], [0, 1]]}, noise=NOISE),
    ],
    ids=["deletion", "two insertions"],
)
def test_exported_paths_replay_on_all_the_qubits(written, tmp_path):
    replayed = replay_export(written, tmp_path, "+i")
    assert replayed.probability == pytest.approx(1, abs=1e-8)
    assert replayed.fidelity == pytest.approx(gpg.run(written).state_fidelities["+i"], abs=1e-7)


def test_the_pulses_do_not_depend_on_what_is_inserted(tmp_path):
    def pulses(state):
        exported = gpg.export(config([2, 2], 1, 1, "direct", state), out=tmp_path / state)
        return [line for line in exported.paths[0].read_text().splitlines() if "insert" not in line]

    assert pulses("0") == pulses("+")


def test_the_budget_sets_apart_what_no_pulse_could_mend():
    shares = gpg.budget(config([2, 2], 1, 1, "direct", noise=NOISE)).by_cause
    assert shares["uncorrectable"] == pytest.approx(0.375, abs=1e-6)
    assert abs(shares["synthesis"]) < 1e-6 < shares["decoding"]


@pytest.mark.parametrize(
    "more", [{"experiment": "encode"}, *({"experiment": "gate", "gate": x} for x in ("H", "CNOT"))]
)
def test_encoding_and_gates_work_on_any_code(more):
    assert gpg.run({"code": COMPLEX} | more).entanglement_fidelity > 1 - 1e-7


def test_a_transversal_gate_needs_no_loop():
    result = gpg.run({"code": "Q(3,1,4,+)", "experiment": "gate", "gate": "T"})
    assert (result.gpg_count, result.entanglement_fidelity) == (0, pytest.approx(1, abs=1e-12))


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (config([2, 2], 4, 1), "deletion.count: leaves no qubit"),
        (config(SEVEN, 0, 40), "insertion.count: the tree is too large"),
        (config([2, 2], 0, 300), "insertion.count: leads to 304 qubits"),
        (config([2, 2], 1, 0, "unitary"), "keeps all 3 qubits, too few"),
        (config(SEVEN, 2, 0, "unitary", output=[2, 2]), "keeps all 5 qubits, but this has 4"),
        (config(SEVEN, 0, 2, variation={"chi": {"data": [0] * 8}}), "expected 9 offsets"),
        (
            {"code": SEVEN, "protocol": {"j_measurement": "trotter"}},
            "one insertion on an unshifted",
        ),
        ({"code": {"name": "aab", "g": 2}}, "code.delta: is required for an aab code"),
        ({"code": "Q(2,1,2,3)"}, "code.epsilon: must be 1 or -1"),
        ({"code": "Q(2,1)"}, "names no code"),
    ],
)
def test_what_cannot_be_played_is_refused_on_reading(written, cause):
    with pytest.raises(InputError, match=cause):
        load_config(written)


def test_a_deletion_alone_inserts_nothing_and_a_resolved_config_reads_back():
    deleted = {"code": "(2,2,1)+1", "deletion": {"count": 1}}
    for written, inserted in ((deleted, 0), (deleted | {"insertion": {"state": "0"}}, 1)):
        loaded = load_config(written)
        assert loaded.experiment.insertion.count == inserted
        assert load_config(loaded.resolved).experiment == loaded.experiment


def test_the_codes_command_describes_what_it_lists():
    listed = gpgsim("codes", "--json").json
    assert {(x["label"], x["qubits"], x["distance"]) for x in listed} >= {
        (SEVEN, 7, 3),
        ("Q(4,2,4,-)", 21, 5),
    }
    for facts in listed:
        assert load_config({"code": facts["code"]}).experiment.code.label == facts["label"]
    described = gpgsim("codes", "{name: aab, g: 2, delta: 2}").out
    assert SEVEN in described and "2 insertions and deletions in all" in described
