"""The public Python names: pulses of one's own, and QuTiP objects."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import qutip
from sweeping import CODE

import gpg


def play(*pulses, qubits=1, **more):
    return gpg.play({"qubits": qubits, "initial": [1] + [0] * qubits, "pulses": pulses} | more)


def test_every_public_name_exists():
    assert all(getattr(gpg, name) for name in dir(gpg))


def test_own_pulses_give_the_geometric_phase():
    alpha, beta, angle, flip = 1.5, 1.2j, 0.3, gpg.Rotate("pi")
    start = np.sqrt([0.1, 0.2, 0.3, 0.4])
    result = play(
        *(gpg.Displace(alpha), gpg.Couple(angle), gpg.Displace(beta)),
        *(flip, gpg.Couple(angle), flip),
        *(gpg.Displace(-alpha), gpg.Couple(angle), gpg.Displace(-beta), gpg.Reset()),
        qubits=3,
        initial=start,
    )
    phases = 2 * abs(alpha * beta) * np.sin(angle * (np.arange(4) - 1.5) + np.pi / 2)
    expected = qutip.Qobj(start * np.exp(1j * phases))
    assert qutip.expect(result.to_qobj(), expected) == pytest.approx(1, abs=1e-9)
    assert gpg.play(result.schedule).symmetric_block == pytest.approx(result.symmetric_block)


def test_pulse_objects_take_units_and_open_windows():
    result = play(
        gpg.Displace(3),
        gpg.Couple("500 ns"),
        gpg.Homodyne("90 deg", low=0, high=None),
        initial=[0.6, 0.8],
        device={"chi": "1 MHz"},
    )
    assert result.probability == pytest.approx(0.36, abs=1e-8)


@pytest.mark.parametrize(
    "state", ["+i", (1, 1j), np.array([1, 1j]), np.array([[0.5, -0.5j], [0.5j, 0.5]])]
)
def test_an_inserted_state_is_a_name_amplitudes_or_a_density_matrix(state):
    block = play(gpg.Insert(state)).symmetric_block
    symmetric_part = np.array([np.sqrt(0.5), 0.5j, 0])
    assert block == pytest.approx(np.outer(symmetric_part, symmetric_part.conj()))


@pytest.mark.parametrize(
    ("pulse", "cause"),
    [
        (gpg.Rotate(None), "angle: has no value"),
        (gpg.Displace("large"), "amplitude: expected a number"),
        (gpg.Couple(-1), "duration: must not be negative"),
        (gpg.Insert(2), "state: expected 0 1"),
        (gpg.Homodyne(low=1, high=0), "keep: the low bound"),
    ],
)
def test_a_bad_pulse_is_named(pulse, cause):
    with pytest.raises(gpg.InputError, match=rf"pulses\[1\]\.{cause}"):
        play(gpg.Wait(1), pulse)


def test_both_registers_make_a_tensor_product():
    result = play(gpg.Rotate(np.pi, register="ancilla"), ancilla_qubits=2, output="both")
    assert qutip.expect(result.to_qobj(), qutip.basis([2, 3], [0, 2])) == pytest.approx(1)


def test_the_channel_gives_the_reported_fidelities():
    errors = {"noise": {"loss": 1e-3}, "calibration": {"rotation_angle": 0.01}}
    result = gpg.run({"code": CODE, "experiment": "encode"} | errors)
    channel = result.to_qobj()
    assert channel.iscp
    assert qutip.process_fidelity(channel) == pytest.approx(result.entanglement_fidelity)
    for name, amplitudes in {"1": [0, 1], "+": [1, 1], "+i": [1, 1j], "-i": [1, -1j]}.items():
        state = qutip.Qobj(amplitudes).unit()
        fidelity = qutip.expect(channel(state.proj()), state)
        assert fidelity == pytest.approx(result.state_fidelities[name], abs=1e-12)


@pytest.mark.parametrize(
    ("gate", "unitary"),
    [
        ("X", qutip.sigmax()),
        ("Z", qutip.sigmaz()),
        ("H", qutip.gates.snot()),
        ("S", qutip.gates.s_gate()),
        ("T", qutip.gates.t_gate()),
        ("CNOT", qutip.gates.cnot()),
        (qutip.gates.ry(0.7), qutip.gates.ry(0.7)),
    ],
    ids=["X", "Z", "H", "S", "T", "CNOT", "matrix"],
)
def test_the_channel_of_a_gate_is_that_gate(gate, unitary):
    result = gpg.run({"code": CODE, "experiment": "gate", "gate": gate, "noise": {"loss": 1e-4}})
    assert result.entanglement_fidelity > 0.99
    overlap = qutip.to_super(unitary).full().conj() * result.to_qobj().full()
    assert overlap.sum() / len(overlap) == pytest.approx(result.entanglement_fidelity, abs=1e-9)


def test_a_type_checker_accepts_text_in_pulses_and_refuses_nonsense(tmp_path):
    lines = [
        "import gpg",
        'gpg.Couple("500 ns"), gpg.Wait("1 us"), gpg.Rotate("pi/2", duration="10 ns")',
        'gpg.Displace(2j, "4 ns"), gpg.Insert("+"), gpg.Homodyne("90 deg", high=None), gpg.Reset()',
        "twice: float = 2 * gpg.Couple(0.3).duration",
        "gpg.Couple([1])",
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    package = Path(gpg.__file__).parent
    files = [package / name for name in ("__init__.py", "input_types.pyi", "model/pulses.py")]
    command = [sys.executable, "-m", "mypy", "--follow-imports=skip", "user.py", *files]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert re.findall(r"^user\.py:(\d+): error", done.stdout, re.MULTILINE) == ["5"], done.stdout


def test_the_declared_arguments_are_those_of_the_pulses():
    declared = ast.parse(Path(gpg.__file__).with_name("input_types.pyi").read_text())
    for node in filter(lambda node: isinstance(node, ast.ClassDef), declared.body):
        names = [argument.arg for argument in node.body[0].args.args[1:]]
        assert names == list(inspect.signature(getattr(gpg, node.name)).parameters)


def test_export_takes_amplitudes(tmp_path):
    config = {"code": CODE, "experiment": "gate", "gate": "Z"}
    named = gpg.export(config, tmp_path / "named", state="-i")
    given = gpg.export(config, tmp_path / "given", state=np.array([1, -1j]))
    blocks = [gpg.play(exported.paths[0]).symmetric_block for exported in (named, given)]
    assert blocks[0] == pytest.approx(blocks[1])
