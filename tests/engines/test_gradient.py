"""The reverse pass through a tree, against the simulator and its finite differences."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import poisson

from gpg.config.load import load_config
from gpg.engines.estimate import mean_field
from gpg.engines.estimate.gradient import Expectation, Gradient, estimate
from gpg.engines.estimate.mean_field import parameters
from gpg.engines.tree.execute import Inputs, execute
from gpg.model.branches import Branches, propagate
from gpg.model.calibration import miscalibrate_pulse
from gpg.model.device import Calibration, Device, Environment, Noise, Spread, Variation
from gpg.model.ensemble import Member
from gpg.model.flip_errors import flip_errors
from gpg.model.program import Node, Outcome, Readout, Step
from gpg.model.pulses import (
    Couple,
    Delete,
    Displace,
    Drive,
    Insert,
    Reset,
    Rotate,
    Wait,
    pure_qubit,
)
from gpg.model.segments import lower
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.score import score
from gpg.spin.sectors import sectors_of
from gpg.studies.tune.hopping import free_values
from gpg.studies.tune.objective import Estimator

NOISE = Noise(loss=0.05, dephasing=0.03, collective_dephasing=0.01, homodyne_efficiency=0.7)
UNEQUAL = Variation(
    chi=Spread(data=(0.1, 0, 0, -0.05), ancilla=(0, 0.2)),
    qubit_frequency=Spread(data=(0, 0, 0, 0.3)),
)
STEP, EXACT = 1e-5, Calibration()


def hermitian(rng, size):
    matrix = rng.normal(size=(2, size, size)) + 1j * rng.normal(size=(2, size, size))
    return (matrix + matrix.conj().swapaxes(1, 2)) / 4


def tree(shift, calibration=EXACT, flips=True, flip_time=0.0, sampled=False, **reading):
    """Every kind of pulse, two readouts and a shared step. `shift` moves all their parameters.

    A loop's first displacement may be a `sampled` drive. `reading` has more fields of the readouts.
    """
    rng, moves = np.random.default_rng(1), np.random.default_rng(2)

    def number(scale=1.0):
        return scale * (rng.uniform(0.3, 1) + shift * moves.normal())

    def kick(time=0.0, shape="square"):
        amplitude = complex(number(), -number()) * rng.choice([1, -1, 1j])
        return Displace(amplitude, time and number(time), bool(time), "data", shape)

    def drive(register):
        samples = tuple(complex(number(8), number(-5)) for _ in range(7))
        return Drive(number(0.15), mode=samples, coupled=True, register=register)

    def rotate(register):
        return Rotate(number(2), number(6), register=register)

    def loop(register):
        flip = [Rotate(math.pi, number(6), flip_time, register=register)] * flips
        first = drive(register) if sampled else kick()
        return first, Couple(number(), register), *flip, kick(), Couple(number(0.5), register)

    def step(*pulses):
        return Step("", tuple(miscalibrate_pulse(pulse, calibration) for pulse in pulses))

    def read(*nodes):
        thresholds = tuple(number(0.5) + index for index in range(len(nodes) - 1))
        pointer = step(kick(0.3, "gaussian"), *loop("data"), kick(0.2), Wait(number()))
        phase = number() + calibration.homodyne_phase
        if reading.get("counted"):
            pointer, thresholds = step(Wait(number())), (0.5, 1.5)[: len(thresholds)]
        outcomes = tuple(Outcome((), node) for node in nodes)
        return Readout(pointer, phase, thresholds, outcomes, **reading)

    fix = step(rotate("ancilla"), *loop("ancilla"), Reset(), rotate("ancilla"))
    ends = [Node((step(rotate("ancilla")), fix), output="ancilla") for _ in range(3)]
    meet = step(rotate("ancilla"), rotate("both"), *loop("both"), Reset(), rotate("data"))
    halves = [Node((step(rotate("data")), meet), read(*ends)) for _ in range(2)]
    first = step(rotate("data"), *loop("data"), Reset(), Insert(pure_qubit(1, 2j)), Delete())
    return Node((first, step(rotate("data"))), read(*halves))


def steps_and_readouts(node):
    yield from node.steps
    if node.readout:
        yield from (node.readout.pointer, node.readout)
        for outcome in node.readout.outcomes:
            yield from steps_and_readouts(outcome.node)


def slope(gradient, roots, device):
    """The gradient times the change of the parameters, from the second tree to the third."""

    def numbers(part):
        if isinstance(part, Readout):
            return np.array([part.phase, *part.thresholds])
        return np.array([parameters(one) for one in lower(part.pulses, device)])

    parts = {own: rest for own, *rest in zip(*map(steps_and_readouts, roots), strict=True)}
    total = 0.0
    for part, (below, above) in parts.items():
        if isinstance(part, Readout) and part.counted:
            continue
        own = gradient.readouts[part.pointer] if isinstance(part, Readout) else gradient.steps[part]
        total += np.sum(own * (numbers(above) - numbers(below)))
    return total / (2 * STEP)


def figures(environment, calibration=EXACT, **options):
    """The estimate, its slope, its own difference, and a function for the simulator's figure."""
    rng = np.random.default_rng(0)
    states, observables = hermitian(rng, 4), hermitian(rng, 3)
    member, gradient = Member(1.0, calibration, environment), Gradient()
    roots = [tree(shift, **options) for shift in (0, -STEP, STEP)]
    value, below, above = (
        estimate(
            Expectation(root, (3, 2), (states, None), lambda _: [(None, observables)]), member, into
        )
        for root, into in zip(roots, (gradient, None, None), strict=True)
    )

    def simulated(shift):
        root, inputs = tree(shift, calibration, **options), Inputs((3, 2), states)
        execution = execute(root, inputs, environment, engine="auto", tolerance=1e-6)
        outputs = sum(arrival.states[:, 0, 0] for arrival in execution.arrivals)
        return np.vdot(sectors_of(2).embed(observables), outputs).real

    own_slope = slope(gradient, roots, environment.device)
    return value, own_slope, (above - below) / (2 * STEP), simulated


@pytest.mark.parametrize(
    ("device", "variation", "calibration"),
    [
        (Device(), Variation(), Calibration()),
        (Device(chi=-1.3, detuning=0.2, qubit_detuning=0.4), UNEQUAL, Calibration()),
        (Device(residual_chi=0.3), Variation(), Calibration(0, 0, 0.1, 0.2, 0, 0.3)),
        (Device(coupling="fixed", qubit_detuning=0.4), UNEQUAL, Calibration()),
        (Device(zz=0.3, zz_between=-0.2), Variation(), Calibration()),
        (Device(coupling="fixed", zz=-0.2, zz_between=0.3), UNEQUAL, Calibration()),
    ],
    ids=["switched", "unequal qubits", "residual chi", "fixed", "zz", "fixed with zz"],
)
def test_in_closed_form_the_gradient_is_the_simulators(device, variation, calibration):
    noise = replace(NOISE, preparation_error=0.1 * (device == Device()))
    value, own_slope, _, simulated = figures(Environment(device, noise, variation), calibration)
    assert value == pytest.approx(simulated(0), abs=1e-10)
    assert own_slope == pytest.approx((simulated(STEP) - simulated(-STEP)) / (2 * STEP), rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"sampled": True}, {"duration": 0.4, "port": 3.0}, {"counted": "data"}], ids=str
)
@pytest.mark.parametrize("coupling", ["switched", "fixed"])
def test_sampled_drives_ports_and_counts_have_the_simulators_gradient(coupling, options):
    device = Device(coupling=coupling, detuning=0.2, zz=0.1, zz_between=0.3)
    environment = Environment(device, replace(NOISE, readout_error=0.1))
    value, own_slope, _, simulated = figures(environment, **options)
    assert value == pytest.approx(simulated(0), abs=1e-9)
    assert own_slope == pytest.approx((simulated(STEP) - simulated(-STEP)) / (2 * STEP), rel=1e-6)


def test_each_qubits_rotation_error_enters_the_gradient():
    variation = Variation(rotation_angle=Spread(data=(0.1, 0, 0, -0.2), ancilla=(0, 0.2)))
    environment, calibration = (
        Environment(Device(), NOISE, variation),
        Calibration(rotation_angle=0.1),
    )
    value, own_slope, _, simulated = figures(environment, calibration, flips=False)
    assert value == pytest.approx(simulated(0), abs=1e-10)
    assert own_slope == pytest.approx((simulated(STEP) - simulated(-STEP)) / (2 * STEP), rel=1e-6)


@pytest.mark.parametrize("sampled", [False, True])
def test_the_mean_fields_gradient_is_that_of_its_own_value(sampled):
    device = Device(kerr=0.05, chi_prime=0.03, coupling="fixed")
    _, own_slope, difference, _ = figures(
        Environment(device, Noise(loss=0.05, mode_dephasing=0.01)), sampled=sampled
    )
    assert own_slope == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("coupling", ["switched", "fixed"])
def test_scattering_and_collective_relaxation_enter_the_gradient(coupling):
    noise = Noise(relaxation=0.02, collective_relaxation=0.03, scattering=0.05, raman_share=0.3)
    _, own_slope, difference, _ = figures(Environment(Device(coupling=coupling, zz=0.1), noise))
    assert own_slope == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("coupling", ["switched", "fixed"])
@pytest.mark.parametrize(
    "noise",
    [
        {"collective_relaxation": 1e-3},
        {"scattering": 1e-3},
        {"scattering": 1e-3, "raman_share": 1},
    ],
    ids=str,
)
def test_the_estimate_of_a_gates_error_follows_the_simulator(noise, coupling):
    device = {"coupling": coupling, "max_photons": 10}
    config = {"code": [2, 2], "experiment": "encode", "device": device, "noise": noise}
    experiment = load_config(config | {"tolerance": 1e-4}).experiment
    # Made for this noise, the gate would have about one photon, which is too few for a mean field.
    experiment = replace(experiment, compile_for=Environment(experiment.device))
    estimated = Estimator(experiment, lambda: None).infidelity(free_values(choices_of(experiment)))
    simulated = score(compile_experiment(experiment), experiment)
    assert estimated == pytest.approx(1 - simulated.entanglement_fidelity, rel=0.15)


@pytest.mark.parametrize("negligible", [0, math.inf], ids=["jointly", "apart"])
def test_the_errors_of_timed_flips_enter_the_gradient(negligible, monkeypatch):
    monkeypatch.setattr(mean_field, "_NEGLIGIBLE", (negligible,) * 2)
    _, own_slope, difference, _ = figures(Environment(Device(coupling="fixed")), flip_time=0.3)
    assert own_slope == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("amplitude", [2, 60])
def test_a_flip_beside_light_errs_by_rabis_formula(amplitude):
    time = 0.5 / amplitude**2
    environment = Environment(Device(coupling="fixed"))
    segments = lower([Displace(amplitude), Rotate(math.pi, 0.3, time)], environment.device)
    (error,) = flip_errors(propagate(segments, Branches.of(0.0), environment), (3, 0), 1.0)
    n = np.arange(5000)
    turn = np.hypot(math.pi, n * time)
    flipped = poisson.pmf(n, amplitude**2) @ (math.pi / turn * np.sin(turn / 2)) ** 2
    assert error.chance == pytest.approx(3 * (1 - flipped), rel=1e-3)
