"""Installs gpgsim and its tools into .venv, then runs every check and builds the manual.

It needs nothing but Python. Any arguments go to pytest, and leave out the test at the lowest
versions.
"""

import os
import subprocess
import sys
import tempfile
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BIN = "Scripts" if os.name == "nt" else "bin"
TOOLS = ROOT / ".venv" / BIN


def passes(tool, *arguments, **variables):
    print("+", tool, *arguments, flush=True)
    command, environment = [TOOLS / tool, *arguments], os.environ | variables
    return subprocess.run(command, cwd=ROOT, env=environment, check=False).returncode == 0


def passes_at_the_lowest_versions(folder):
    """Installs each dependency at its lower bound, and runs one short test of each."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["cluster"]
    pins = [requirement.replace(">=", "==") for requirement in wanted]
    venv.create(folder, symlinks=os.name != "nt")
    python = folder / BIN / "python"
    install = ("-m", "pip", "--python", python, "install", "--quiet", "--no-compile")
    test = ("-m", "pytest", "--quiet", "--disable-warnings", "tests/test_dependencies.py")
    caches = {"NUMBA_CACHE_DIR": str(folder / "numba"), "GPGSIM_CACHE": str(folder / "gates")}
    return passes("python", *install, "pytest", *pins) and passes(python, *test, **caches)


if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("gpgsim needs Python 3.11 or later")
if not any(TOOLS.glob("pip*")):
    venv.create(TOOLS.parent, with_pip=True, symlinks=os.name != "nt")
if not passes("python", "-m", "pip", "install", "--quiet", "--editable", ".[test,docs]"):
    sys.exit("the installation failed")
static = [("ruff", "check"), ("ruff", "format", "--check"), ("mypy",), ("lint-imports",)]
static.append(("mkdocs", "build", "--strict"))
os.environ["NO_MKDOCS_2_WARNING"] = "1"  # The theme's notice about its successor.
with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
    # Beside the static checks, which use one core.
    lowest = not sys.argv[1:] and pool.submit(passes_at_the_lowest_versions, Path(scratch, "env"))
    failed = [" ".join(check[:2]) for check in static if not passes(*check)]
    if lowest and not lowest.result():
        failed.append("the lowest versions")
    # From an empty cache: old gates would hide a search that no longer converges.
    options = ("--quiet", "--numprocesses=auto", "--maxprocesses=4", *sys.argv[1:])
    if not passes("pytest", *options, GPGSIM_CACHE=str(Path(scratch, "gates"))):
        failed.append("pytest")
if failed:
    sys.exit(f"failed: {', '.join(failed)}")
