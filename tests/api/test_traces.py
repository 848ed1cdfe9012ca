"""Traces and the mode's state, against QuTiP on all the spin states and a Fock space."""

import math

import brute_force
import numpy as np
import pytest
import qutip
from command_line import gpgsim
from qubits import collective, sector_basis, weights
from ruamel.yaml import YAML

import gpg

CUTOFF = 16
ACCURACY = 1e-6
FIGURES = ("probability", "photons", "amplitude", "jx", "jy", "jz", "weight_probabilities")


def displace(amplitude, **more):
    return {"op": "displace", "amplitude": [amplitude.real, amplitude.imag], **more}


def rotate(angle, phase=0.3, **more):
    return {"op": "rotate", "angle": angle, "phase": phase, **more}


def couple(duration, **more):
    return {"op": "couple", "duration": duration, **more}


TWO = {"qubits": 2, "initial": [[0.6, 0], [0.3, 0.5], [-0.2, 0.4]]}
ONE = {"qubits": 1, "initial": [[0.8, 0], [0.2, 0.5]]}
LINEAR = {"loss": 0.2, "dephasing": 0.1, "collective_dephasing": 0.05}
LOOP = [
    rotate(0.9, duration=0.3),
    displace(0.6j, duration=0.3, coupled=True, shape="gaussian"),
    couple(0.7),
    rotate(math.pi),
    displace(0.3 - 0.2j),
    couple(0.4),
    rotate(1.2, duration=0.4, shape="cosine"),
]
READ = {"op": "homodyne", "phase": 0.4, "keep": [-0.2, None]}
SCHEDULES = {
    "loop": TWO | {"device": {"detuning": 0.3}, "noise": LINEAR, "pulses": LOOP},
    "reading": TWO
    | {
        "noise": LINEAR | {"homodyne_efficiency": 0.8},
        "pulses": [displace(0.7), couple(0.8), READ, displace(0.4j), couple(0.5)],
    },
    "resizing": TWO
    | {
        "noise": {"loss": 0.1, "relaxation": 0.1},
        "pulses": [
            *(displace(0.5), couple(0.4), {"op": "delete"}, couple(0.4)),
            *({"op": "insert", "state": [[0.6, 0], [0, 0.8]]}, couple(0.5)),
        ],
    },
    "everything": TWO
    | {
        "device": {"coupling": "fixed", "kerr": 0.2, "chi_prime": 0.1, "qubit_detuning": 0.3},
        "noise": LINEAR
        | {"thermal_photons": 0.02, "mode_dephasing": 0.03, "relaxation": 0.2}
        | {"excited_population": 0.1, "preparation_error": 0.02},
        "pulses": LOOP,
    },
    "drive": ONE
    | {
        "noise": {"loss": 0.1, "relaxation": 0.1},
        "pulses": [
            {"op": "drive", "duration": 0.6, "coupled": True, "mode": [[1, 0.4]], "data": [[2, 1]]},
            {"op": "wait", "duration": 0.3},
            {"op": "reset"},
            {"op": "wait", "duration": 0.3},
        ],
    },
    "unequal": TWO
    | {
        "variation": {"chi": {"data": [0.2, -0.1]}, "qubit_frequency": {"data": [0, 0.4]}},
        "noise": LINEAR,
        "pulses": LOOP,
    },
    "ancilla": ONE
    | {
        "ancilla_qubits": 1,
        "output": "ancilla",
        "noise": LINEAR,
        "pulses": [
            *(displace(0.6), couple(0.4), rotate(1.3, duration=0.3, register="ancilla")),
            *({"op": "reset"}, displace(0.6j), couple(0.6, register="both"), READ),
            rotate(0.8, duration=0.3, register="both"),
        ],
    },
}
IN_CLOSED_FORM = ("loop", "reading", "unequal", "ancilla")
CASES = [(name, engine) for name in SCHEDULES for engine in ("auto", "kernel", "qutip")]
CASES += [(name, "closed_form") for name in IN_CLOSED_FORM]


def times_of(schedule):
    """The start, a time within each pulse, and the end."""
    durations = np.array([one["duration"] for one in schedule["pulses"] if "duration" in one])
    return [0.0, *(durations.cumsum() - 0.37 * durations).tolist(), float(durations.sum())]


def state_at(schedule, time):
    """The brute force plays the schedule up to that time. Axes: ket and bra of output and mode."""
    pulses, left = [], time + 1e-12
    with pytest.MonkeyPatch.context() as patch:
        for pulse in schedule["pulses"]:
            if (duration := pulse.get("duration", 0)) > left:
                cut = pulse | {"duration": left}
                if pulse["op"] in ("displace", "rotate"):
                    whole, share = brute_force.SHAPES[pulse.get("shape", "square")], left / duration
                    patch.setitem(
                        brute_force.SHAPES, "cut", lambda x, f=whole, s=share: s * f(s * x)
                    )
                    cut["shape"] = "cut"
                pulses += [cut] * (left > 1e-9)
                break
            pulses.append(pulse)
            left -= duration
        density, sizes = brute_force.joint_density(schedule | {"pulses": pulses}, CUTOFF)
    traced = "adnaem->dnem" if schedule.get("output") == "ancilla" else "danbam->dnbm"
    return np.einsum(traced, density.reshape(sizes * 2))


def figures_of(state, most):
    chance, qubits = np.einsum("anan", state).real, int(math.log2(len(state)))
    spins, mode = np.einsum("anbn->ab", state) / chance, np.einsum("anam->nm", state) / chance
    a = qutip.destroy(CUTOFF).full()
    return {
        "probability": chance,
        "photons": np.trace(mode @ a.T @ a),
        "amplitude": np.trace(mode @ a),
        "weight_probabilities": np.bincount(weights(qubits), spins.diagonal().real, most + 1),
    } | {f"j{axis}": np.trace(spins @ collective(axis, qubits)) for axis in "xyz"}


@pytest.fixture(scope="module")
def reference():
    known = {}

    def states(name):
        if name not in known:
            known[name] = [state_at(SCHEDULES[name], time) for time in times_of(SCHEDULES[name])]
        return known[name]

    return states


@pytest.mark.parametrize(("name", "engine"), CASES)
def test_a_trace_is_that_of_qutip(name, engine, reference):
    schedule = SCHEDULES[name] | {"engine": engine}
    trace = gpg.play(schedule, times=times_of(schedule)).trace
    expected = [figures_of(state, schedule["qubits"]) for state in reference(name)]
    for figure in FIGURES:
        wanted = np.array([own[figure] for own in expected])
        assert trace[figure].values == pytest.approx(wanted, abs=ACCURACY), figure
    assert trace.numerical_error.max() < 10 * ACCURACY


@pytest.mark.parametrize(("name", "engine"), CASES)
def test_the_modes_state_and_the_joint_one_are_those_of_qutip(name, engine, reference):
    played = gpg.play(SCHEDULES[name] | {"engine": engine})
    for time, index in ((times_of(SCHEDULES[name])[-2], -2), (None, -1)):
        state = reference(name)[index]
        state, qubits = state / np.einsum("anan", state), int(math.log2(len(state)))
        mode = played.mode_state(time).full()[:8, :8]
        levels = len(mode)
        assert mode == pytest.approx(np.einsum("anam->nm", state)[:levels, :levels], abs=ACCURACY)
        for j in np.arange(qubits / 2, -0.1, -1):
            basis, joint = sector_basis(j, qubits), played.joint_state(time, j)
            block = np.einsum("apk,anbm,bpl->knlm", basis.conj(), state, basis)
            found = joint.full().reshape(joint.dims[0] * 2)[:, :levels, :, :levels]
            assert found == pytest.approx(block[:, :levels, :, :levels], abs=ACCURACY)


def test_the_command_line_traces_and_draws(tmp_path, reference):
    schedule, path = SCHEDULES["everything"], tmp_path / "schedule.yaml"
    YAML(typ="safe").dump(schedule, path)
    times = ",".join(map(repr, times_of(schedule)))
    trace = gpgsim("play", path, "--times", times, "--json", "--out", tmp_path).json["trace"]
    trace["amplitude"] = brute_force.complex_array(trace["amplitude"])
    for figure in FIGURES:
        wanted = np.array([figures_of(state, 2)[figure] for state in reference("everything")])
        assert np.array(trace[figure]) == pytest.approx(wanted, abs=ACCURACY)
    assert {"trace.png", "wigner.png"} <= {file.name for file in tmp_path.iterdir()}
    last = gpgsim("play", path, "--times", "3").out.splitlines()[-1].split()
    assert float(last[1]) == pytest.approx(trace["photons"][-1], abs=2e-6)


def test_times_take_units_and_any_order():
    pulses = [gpg.Displace(30), gpg.Wait("2 us")]
    schedule = ONE | {"device": {"chi": "1 MHz"}, "noise": {"loss": "1 us"}, "pulses": pulses}
    trace = gpg.play(schedule, times=["2 us", 0, 1e-6, "1000 ns"]).trace
    assert trace.time.values == pytest.approx([2e-6, 0, 1e-6, 1e-6], rel=1e-12)
    assert trace.photons.values == pytest.approx(900 * np.exp([-2, 0, -1, -1]))


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ([0, 3], r"\[1\]: 3 is after the schedule's end at 2"),
        ([-1], "must not be negative"),
        (["1 us"], "has a unit, but the schedule has none"),
        ([], "expected a list of times"),
        (0.5, "expected a list of times"),
        (1, "at least 2|2 to"),
    ],
)
def test_bad_times_are_named(times, cause):
    with pytest.raises(gpg.InputError, match=f"times.*({cause})"):
        gpg.play(ONE | {"pulses": [gpg.Wait(2)]}, times=times)


def test_both_registers_are_factors_of_the_joint_state():
    schedule = SCHEDULES["ancilla"] | {"output": "both"}
    schedule["pulses"] = schedule["pulses"][:-2]
    joint = gpg.play(schedule).joint_state()
    density, sizes = brute_force.joint_density(schedule, CUTOFF)
    found = joint.full().reshape(joint.dims[0] * 2)[:, :, :8, :, :, :8]
    assert found == pytest.approx(density.reshape(sizes * 2)[:, :, :8, :, :, :8], abs=ACCURACY)


def cat_pulses(size, device=None):
    """The second conditional displacement, at right angles, returns the qubit to weight 0."""
    return [
        gpg.Rotate("pi/2", "pi/2"),
        *gpg.conditional_displacement(1, 2 * size, device=device),
        gpg.Rotate("pi/2"),
        *gpg.conditional_displacement(1, 1j * math.pi / (4 * size), device=device),
    ]


def test_conditional_displacements_make_the_cat_that_qutip_makes():
    size, levels = 2.0, 40
    played = gpg.play({"qubits": 1, "initial": [1, 0], "pulses": cat_pulses(size)})

    def conditional(beta):
        return sum(qutip.fock_dm(2, k) & qutip.displace(levels, beta * (k - 0.5)) for k in (0, 1))

    def rotation(axis):
        return (-0.25j * math.pi * qutip.Qobj(collective(axis, 1) * 2)).expm() & qutip.qeye(levels)

    state = qutip.basis([2, levels], [0, 0])
    for gate in (rotation("y"), conditional(2 * size), rotation("x")):
        state = gate * state
    state = conditional(1j * math.pi / (4 * size)) * state
    joint = played.joint_state()
    found = joint.full().reshape(joint.dims[0] * 2)[:, :20, :, :20]
    expected = state.proj().full().reshape(2, levels, 2, levels)[:, :20, :, :20]
    assert found == pytest.approx(expected, abs=ACCURACY)
    image = gpg.plot(played.mode_state())["wigner"].axes[0].images[0]
    x = np.linspace(*image.get_extent()[:2], 2 * len(image.get_array()) + 1)[1::2]
    wigner = qutip.wigner(state.ptrace(1), x, x, g=2)
    assert np.asarray(image.get_array()) == pytest.approx(wigner, abs=1e-5)
    assert wigner.min() < -0.4


@pytest.mark.filterwarnings("ignore:device.* has no effect")
def test_a_lossy_cat_on_a_fixed_coupling_is_that_of_qutip():
    device = {"coupling": "fixed", "max_photons": 6, "rotation_time": 0.02}
    schedule = {"qubits": 1, "initial": [1, 0], "device": device, "noise": {"loss": 0.02}}
    played = gpg.play(schedule | {"pulses": cat_pulses(1.2, device)})
    density, _ = brute_force.joint_density(played.schedule, 40)
    joint = played.joint_state()
    found = joint.full().reshape(joint.dims[0] * 2)[:, :12, :, :12]
    assert found == pytest.approx(density.reshape(2, 40, 2, 40)[:, :12, :, :12], abs=ACCURACY)
