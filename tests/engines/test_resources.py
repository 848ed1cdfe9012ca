"""Memory, the cutoff's growth with brightness, and numba's cache."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from random_schedules import random_schedule

import gpg
from gpg import Couple, Displace, Rotate
from gpg.engines.kernel import stepper
from gpg.engines.play import play_schedule

COUPLED = [Displace(10), Couple(2), Rotate(1), Couple(1)]


def even(qubits):
    return {"qubits": qubits, "initial": [(qubits + 1) ** -0.5] * (qubits + 1)}


@pytest.mark.parametrize(
    ("schedule", "key"),
    [
        (even(200) | {"pulses": COUPLED}, "number of qubits"),
        (even(4) | {"pulses": [Displace(3000), *COUPLED]}, "device.max_photons"),
        (even(4) | {"pulses": COUPLED, "noise": {"thermal_photons": 1e4}}, "thermal_photons"),
    ],
)
def test_work_too_large_is_refused_with_its_size(schedule, key):
    with pytest.raises(gpg.InputError, match=rf"needs about [\d,.]+ GB of memory.*{key}"):
        gpg.play(schedule)


def test_work_follows_the_spread_and_not_the_photon_number(monkeypatch):
    def elements_stepped(photons):
        sizes, step = [], stepper.runge_kutta
        alpha, flip = math.sqrt(photons), Rotate(math.pi)
        couple = Couple(0.5 / alpha)
        pulses = [Displace(alpha), couple, Displace(1j * alpha), flip, couple, flip]
        pulses += [Displace(-alpha), couple, Displace(-1j * alpha), gpg.Reset()]
        noise = {"loss": 1e-4, "relaxation": 1e-4}
        with monkeypatch.context() as patch:
            patch.setattr(stepper, "runge_kutta", lambda b, *r: sizes.append(b.size) or step(b, *r))
            gpg.play(even(4) | {"pulses": pulses, "noise": noise, "device": {"kerr": 1e-5}})
        return sum(sizes)

    assert 0 < elements_stepped(900) <= 3 * elements_stepped(100)


def test_processes_share_a_cache_outside_an_unwritable_installation(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(gpg.__file__).parent, tmp_path / "site/gpg", ignore=ignored)
    # Permissions do not stop root, but a file in the folder's place stops anyone.
    (tmp_path / "site/gpg/engines/kernel/__pycache__").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)
    program = (
        "import numpy as np; from gpg.engines.kernel.fock import coherent_reach as f;"
        "print(f(np.ones(1), np.ones(1), 1e-3), len(f.stats.cache_hits))"
    )

    def start():
        options = {"cwd": tmp_path / "site", "env": environment, "stdout": subprocess.PIPE}
        return subprocess.Popen([sys.executable, "-c", program], text=True, **options)

    together = [start() for _ in range(3)]
    assert [process.communicate()[0].split()[0] for process in together] == ["10"] * 3
    assert start().communicate()[0].split() == ["10", "1"]
    assert [path for path in tmp_path.rglob("*.nbi") if "site" not in path.parts]


def test_kerr_in_a_long_wait_does_not_drive_the_cutoff_up(monkeypatch):
    levels, step = [], stepper.runge_kutta
    monkeypatch.setattr(
        stepper, "runge_kutta", lambda b, *r: levels.append(b.shape[2]) or step(b, *r)
    )
    play_schedule(random_schedule("long waits", 35))
    assert max(levels) <= 32
