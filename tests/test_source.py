"""Stored numbers and gates are named after the code that made them, in a copy that is edited."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from sweeping import CODE, PATIENCE, stored_count

import gpg

GATE = {"code": CODE, "experiment": "gate", "gate": "Z"}
EDIT = "open('gpg/protocol/score.py', 'a').write('# edited')"


@pytest.fixture
def python(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(gpg.__file__).parent, tmp_path / "gpg", ignore=ignored)
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "GPGSIM_CACHE": str(tmp_path / "c")}

    def last_line(*lines):
        command = [sys.executable, "-c", "\n".join(lines)]
        options = {"cwd": tmp_path, "env": environment, "timeout": PATIENCE}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        return (done.stderr if done.returncode else done.stdout).splitlines()[-1]

    return last_line


def test_an_edit_under_an_open_process_is_refused_and_a_new_one_recomputes(python, tmp_path):
    sweep = f"print(gpg.sweep({GATE!r}, 'out').attrs['versions'])"
    assert "source has changed" in python("import gpg", sweep, EDIT, sweep)
    assert stored_count(tmp_path / "out") == 1
    after = json.loads(python("import gpg", sweep))["gpgsim_source"]
    lines = (tmp_path / "out/points.jsonl").read_text().splitlines()
    first, second = (json.loads(line)["versions"]["gpgsim_source"] for line in lines)
    assert first != second == after


def test_a_worker_that_loads_an_edited_module_gives_no_result(python):
    failed = python(
        "import gpg",
        EDIT,
        "from gpg.config.load import load_config",
        "from gpg.studies.sweep.evaluate import evaluate, source_digest",
        f"print(evaluate(source_digest(), load_config({GATE!r}).experiment))",
    )
    assert "source has changed since a worker imported it" in failed


def test_the_hashes_follow_the_layers_that_decide_them(python, tmp_path):
    def hashes_after_adding(name):
        with (tmp_path / "gpg" / name).open("a") as file:
            file.write("x = 1\n")
        return python(
            "from gpg.gates.cache import content_key, source_digest",
            "print(source_digest(), content_key((), []))",
        ).split()

    names = ("cli/new.py", "plots/new.py", "engines/new.py", "gates/search.py", "spin/new.py")
    points, gates = zip(*map(hashes_after_adding, names), strict=True)
    assert [points.index(digest) for digest in points] == [0, 0, 2, 3, 4]
    assert [gates.index(key) for key in gates] == [0, 0, 0, 3, 4]
