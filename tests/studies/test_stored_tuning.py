"""Tuned pulses of formats 2 and 3 keep their numbers. Never regenerate the files or the figures.

The tables hold ideal loops, so the way that those become pulses is part of the format. A better
way needs a new `tuned.format_version`, with the old one kept for these.
"""

from pathlib import Path

import numpy as np
import pytest

from gpg.config.load import load_config
from gpg.model.program import paths
from gpg.model.segments import segments_of
from gpg.protocol.builder import Builder
from gpg.protocol.compile import compile_experiment
from gpg.protocol.score import score

STORED = Path(__file__).parents[1] / "stored/format-2"
TIMED = "displacement_time=0.03", "rotation_time=0.03", "readout_time=1", "reset_time=0.3"
DEVICES = {
    "switched": ["device.coupling=switched", "device.qubit_detuning=0.1", "device.kerr=1e-5"],
    "composite": ["drift.rotation_angle=1%", "drift.qubit_frequency=0.01"],
    "shaped": [f"device.{one}" for one in (*TIMED, "pulse_shape=gaussian", "chi_prime=1e-5")],
    "warm": [f"device.{one}" for one in TIMED]
    + ["noise.thermal_photons=0.05", "noise.mode_dephasing=1e-4"],
}


@pytest.fixture(autouse=True)
def no_defaults(monkeypatch):
    """So a change to the compiler's own gates, pointers or levels cannot reach these files."""
    choose = Builder.choose

    def only_tuned(self, name, kind, default, *more, **options):
        return choose(self, name, kind, lambda: pytest.fail(f"no table {name}"), *more, **options)

    monkeypatch.setattr(Builder, "choose", only_tuned)


def checksum(name, device):
    """Of every pulse of every path, in order. These devices would take minutes to simulate."""
    experiment = load_config(STORED / f"tuned-{name}.yaml", DEVICES[device]).experiment
    (case,), numbers = compile_experiment(experiment).cases, []
    for path in paths(case.root):
        for segment in segments_of(path.pulses, experiment.device):
            turns = [one.angle * np.exp(1j * one.phase) if one else 0 for one in segment.rotations]
            numbers += [segment.duration, segment.displacement, *turns]
    return float(np.real(np.exp(1j * np.arange(len(numbers))) @ numbers))


def played(name, folder=STORED):
    experiment = load_config(folder / f"tuned-{name}.yaml").experiment
    return score(compile_experiment(experiment), experiment)


@pytest.mark.parametrize(
    ("name", "recorded"),
    [("teleport", 0.005533232), ("direct", 0.0085300397), ("parity", 0.0010138368)],
)
def test_they_give_the_infidelity_that_they_were_stored_with(name, recorded):
    scored = played(name)
    error = max(scored.numerical_error, 1e-9)
    assert 1 - scored.entanglement_fidelity == pytest.approx(recorded, abs=error)


@pytest.mark.parametrize(
    ("name", "recorded", "duration"),
    [("smooth", 8.4664e-4, 3.98), ("counted", 0.0012558809, 5.1239566)],
)
def test_format_3_gives_the_figures_that_it_was_stored_with(name, recorded, duration):
    scored = played(name, STORED.with_name("format-3"))
    error = max(scored.numerical_error, 1e-9)
    assert 1 - scored.entanglement_fidelity == pytest.approx(recorded, abs=error)
    assert scored.duration == pytest.approx(duration, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "device", "recorded"),
    [
        ("teleport", "switched", 12.08157),
        ("teleport", "composite", -113.682504),
        ("teleport", "warm", 358.309322),
        ("parity", "switched", -1.0865),
        ("parity", "composite", -250.823347),
        ("parity", "shaped", -529.84729),
        ("parity", "warm", -460.050826),
    ],
)
def test_they_give_the_same_pulses_on_other_devices(name, device, recorded):
    assert checksum(name, device) == pytest.approx(recorded, abs=1e-3)
