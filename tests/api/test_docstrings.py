"""Every public name has an example, and it prints what it says."""

import doctest
import subprocess
import sys

import numpy as np
import pytest

import gpg

NOT_DOCUMENTED_IN_PLACE = {"__version__", "Pulse"}


@pytest.mark.parametrize("name", sorted(set(gpg.__all__) - NOT_DOCUMENTED_IN_PLACE))
def test_the_examples_of_a_public_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value, runner = getattr(gpg, name), doctest.DocTestRunner()
    found = doctest.DocTestFinder().find(value, name, globs={"gpg": gpg, "np": np})
    # The methods of an input are the package's own business.
    members = name.endswith("Result")
    public = [t for t in found if t.name == name or (members and "._" not in t.name)]
    assert public[0].name == name
    for test in public:
        assert test.examples, f"{test.name} has no example"
        assert not runner.run(test).failed


@pytest.mark.parametrize("code", ["import gpg", "from gpg.cli import main; main(['--help'])"])
def test_starting_loads_no_numerical_library(code):
    script = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {code}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "gpg" in loaded
    assert not loaded & {"numpy", "pydantic", "matplotlib", "xarray"}
