"""Installs gpgsim and its test tools into .venv, then runs every check.

It needs nothing but Python. Any arguments go to pytest.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin")


def passes(tool, *arguments):
    print("+", tool, *arguments, flush=True)
    return subprocess.run([TOOLS / tool, *arguments], cwd=ROOT, check=False).returncode == 0


if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("gpgsim needs Python 3.11 or later")
if not any(TOOLS.glob("pip*")):
    venv.create(TOOLS.parent, with_pip=True, symlinks=os.name != "nt")
if not passes("python", "-m", "pip", "install", "--quiet", "--editable", ".[test]"):
    sys.exit("the installation failed")
checks = [
    ("ruff", "check"),
    ("ruff", "format", "--check"),
    ("mypy",),
    ("lint-imports",),
    ("pytest", "--quiet", "--numprocesses=auto", "--maxprocesses=4", *sys.argv[1:]),
]
if failed := [" ".join(check[:2]) for check in checks if not passes(*check)]:
    sys.exit(f"failed: {', '.join(failed)}")
