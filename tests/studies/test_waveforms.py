"""Sampled waveforms, down to QuTiP driven by them."""

import json

import numpy as np
import pytest
import qutip
from brute_force import read_yaml
from command_line import gpgsim

import gpg
from gpg.errors import InputError
from gpg.model.device import Device
from gpg.model.pulses import Couple, Displace, Homodyne, Reset, Rotate, Wait
from gpg.studies.waveforms import check_sampling, sample, sampling_warnings

CHI, LOSS, DEPHASING = 2 * np.pi * 1e6, 3e4, 2e4
GATE = {
    "code": {"g": 2, "n": 2},
    "experiment": "dicke",
    "dicke": {"qubits": 2, "weight": 1},
    "device": {"chi": "1 MHz", "displacement_time": "10 ns", "rotation_time": "8 ns"},
    "noise": {"loss": f"{LOSS} 1/s", "dephasing": f"{DEPHASING} 1/s"},
}
GATE["device"]["reset_time"] = "20 ns"


def driven_by(waveform, rate, cutoff=18):
    """Two qubits from |00>. QuTiP's first basis state is spin up, which is our |1>."""
    a = qutip.tensor(qutip.qeye([2, 2]), qutip.destroy(cutoff))

    def each(pauli):
        others = qutip.qeye(2), qutip.qeye(cutoff)
        return [qutip.tensor(pauli, *others), qutip.tensor(others[0], pauli, others[1])]

    jx, jy, jz = (sum(each(p)) / 2 for p in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()))
    terms = {
        "mode_i": a + a.dag(),
        "mode_q": 1j * (a.dag() - a),
        "data_i": jx,
        "data_q": jy,
        "data_coupler": CHI * jz * a.dag() * a,
    }
    jumps = [np.sqrt(LOSS) * a, *(np.sqrt(DEPHASING / 2) * z for z in each(qutip.sigmaz()))]
    state = qutip.ket2dm(qutip.basis([2, 2, cutoff], [1, 1, 0]))
    samples = np.column_stack([waveform[name] for name in (*terms, "reset")])
    changes = np.flatnonzero(np.any(samples[1:] != samples[:-1], axis=1)) + 1
    for run in np.split(samples, changes):
        hamiltonian = sum(level * term for level, term in zip(run[0], terms.values(), strict=False))
        options = {"atol": 1e-10, "rtol": 1e-8}
        state = qutip.mesolve(hamiltonian, state, [0, len(run) / rate], jumps, options=options)
        state = state.final_state
        if run[0, -1]:
            state = qutip.tensor(state.ptrace([0, 1]), qutip.fock_dm(cutoff, 0))
    return state.ptrace([0, 1]).full()


def test_qutip_driven_by_the_samples_reproduces_the_gate(tmp_path):
    (tmp_path / "gate.yaml").write_text(json.dumps(GATE))
    done = gpgsim("export", tmp_path / "gate.yaml", "--out", tmp_path, "--sample-rate", "10 GS/s")
    assert done.code == 0, done.err
    program = read_yaml(tmp_path / "program.yaml")
    (segment,) = program["cases"][0]["play"]
    waveform = np.load(tmp_path / "waveforms" / f"{segment}.npz")
    assert waveform["sample_rate"] == program["sample_rate"] == 1e10

    table = np.genfromtxt(tmp_path / "waveforms" / f"{segment}.csv", delimiter=",", names=True)
    for name in table.dtype.names:
        np.testing.assert_allclose(table[name], waveform[name], rtol=1e-11)

    dicke = np.array([0, 1, 1, 0]) / np.sqrt(2)
    fidelity = gpg.run(GATE).entanglement_fidelity
    assert 0.8 < fidelity < 0.99
    assert dicke @ driven_by(waveform, 1e10) @ dicke == pytest.approx(fidelity, abs=1e-5)


def test_samples_keep_each_pulse_area_off_the_grid():
    pulses = [
        Rotate(1.3, 0.4, 0.137, register="ancilla"),
        Displace(2 - 1j, 0.211),
        Couple(0.53, "both"),
        Wait(0.25),
        Homodyne(),
        Couple(0.003),
        Reset(),
    ]
    channels = sample(pulses, 10, Device(readout_time=0.25))
    areas = {name: values.sum() / 10 for name, values in channels.items()}
    assert complex(areas["mode_i"], areas["mode_q"]) == pytest.approx(1j * (2 - 1j))
    assert complex(areas["ancilla_i"], areas["ancilla_q"]) == pytest.approx(1.3 * np.exp(0.4j))
    assert (areas["data_coupler"], areas["ancilla_coupler"]) == pytest.approx((0.533, 0.53))
    assert not channels["data_i"].any()
    assert np.flatnonzero(channels["readout"]).tolist() == [8, 9, 10, 11]
    assert np.flatnonzero(channels["reset"]).tolist() == [11]


@pytest.mark.parametrize(("rate", "cause"), [(5, "at least 10"), (1e12, "over the limit")])
def test_rates_out_of_reach_are_refused(rate, cause):
    with pytest.raises(InputError, match=cause):
        check_sampling([[Displace(1, 0.1)]], rate)


def test_the_readout_marker_spans_an_echoed_readout():
    pulses = [Displace(1, 0.1), Wait(0.13), Rotate(np.pi, 0, 0.04), Wait(0.13), Homodyne()]
    channels = sample(pulses, 1000, Device(readout_time=0.3))
    assert np.flatnonzero(channels["readout"]).tolist() == list(range(100, 400))
    assert sample([Wait(1), Reset()], 1000, Device())["reset"].sum() == 1


def test_the_warning_counts_the_short_parts_of_a_flip():
    flip = [Rotate(np.pi, 0, 10e-9), Rotate(0.2 * np.pi, 1, 2e-9), Displace(1, 10e-9)]
    (message,) = sampling_warnings([flip], 1e9, has_units=True)
    assert "too low for 1 of the 2 rotations" in message
    assert "lasts 2 ns, and needs 2.02 GS/s" in message
    assert not list(sampling_warnings([flip], 2e9, has_units=True))


def test_an_insertion_between_gates_with_no_reset_is_its_own_segment_and_marked(tmp_path):
    times = {"displacement_time": 0.02, "rotation_time": 0.02, "readout_time": 0.6}
    protocol = {"recovery": "none", "reset_after_gates": False}
    config = {"code": [2, 2], "device": {"coupling": "fixed", **times}, "protocol": protocol}
    with pytest.warns(UserWarning, match="sample rate is too low"):
        exported = gpg.export(config, tmp_path, sample_rate=100)
    program = read_yaml(exported.program)
    play, segments = program["cases"][0]["play"], program["segments"]
    assert play[:2] == ["encode-1", "insert-1"]
    assert [pulse["op"] for pulse in segments["insert-1"]] == ["insert"]
    until_readout = [pulse for name in play for pulse in segments[name]][:-1]
    assert read_yaml(exported.paths[0])["pulses"][: len(until_readout)] == until_readout
    for file in tmp_path.glob("waveforms/*.npz"):
        with np.load(file) as waveform:
            assert np.flatnonzero(waveform["insertion"]).tolist() == [0] * (file.stem == play[2])
            reads = segments[file.stem][-1]["op"] == "homodyne"
            assert waveform["readout"].sum() in ((60, 61) if reads else (0,))
