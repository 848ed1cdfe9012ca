"""What scripts/check.py would run. Nothing is installed or run here."""

import runpy
import shutil
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "scripts/check.py"


def commands_of(monkeypatch, arguments, failing=None):
    main, commands = runpy.run_path(str(SCRIPT))["main"], []

    def passes(*command, **_):
        commands.append(" ".join(map(str, command)))
        return commands[-1] != failing

    monkeypatch.setitem(main.__globals__, "passes", passes)
    monkeypatch.setattr(main.__globals__["venv"], "create", lambda *_, **__: None)
    main(arguments)
    return "\n".join(commands)


def test_all_adds_the_slow_tests_and_the_check_of_errors(monkeypatch):
    usual, everything = commands_of(monkeypatch, ["tests"]), commands_of(monkeypatch, ["--all"])
    scripts = "scripts/check_errors.py", "scripts/check_sampling.py"
    for part in ("-m slow or not slow", "q1simulator", *scripts):
        assert (part in usual, part in everything) == (False, True)
    assert "--all" not in everything
    with pytest.raises(SystemExit, match=r"failed: check_errors\.py"):
        commands_of(monkeypatch, ["--all", "tests"], failing="python scripts/check_errors.py")


@pytest.mark.parametrize("older", [None, sys.executable])
def test_a_new_python_tries_the_lowest_versions_only_through_an_older(older, monkeypatch, capsys):
    monkeypatch.setattr(shutil, "which", lambda _: older)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "version_info", (3, 14, 0))
        commands = commands_of(patch, [])
    assert ("numba==" in commands) == bool(older)
    assert ("not checked: the lowest versions" in capsys.readouterr().out) != bool(older)
