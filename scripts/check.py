"""Installs gpgsim and its tools into .venv, then runs every check and builds the manual.

It needs nothing but Python. `--all` adds the slow tests, those on the simulator of a Qblox
sequencer, which it installs, and the two checks of the reported errors.
Any other arguments go to pytest, and leave out the test at the lowest versions.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BIN = "Scripts" if os.name == "nt" else "bin"
TOOLS = ROOT / ".venv" / BIN
# The dependencies' lowest versions were not built for any later Python.
PYTHONS_OF_THE_LOWEST = ((3, 11), (3, 12))


def passes(tool, *arguments, **variables):
    print("+", tool, *arguments, flush=True)
    command, environment = [TOOLS / tool, *arguments], os.environ | variables
    return subprocess.run(command, cwd=ROOT, env=environment, check=False).returncode == 0


def create_environment_for_the_lowest(folder):
    """Uses this Python if it is old enough, or else one on the PATH. Says whether there is one."""
    pythons = [shutil.which("python{}.{}".format(*version)) for version in PYTHONS_OF_THE_LOWEST]
    if sys.version_info[:2] in PYTHONS_OF_THE_LOWEST:
        pythons.insert(0, sys.executable)
    commands = ([python, "-m", "venv", "--without-pip", folder] for python in pythons if python)
    return any(subprocess.run(command, check=False).returncode == 0 for command in commands)


def passes_at_the_lowest_versions(folder):
    """Installs each dependency at its lower bound, and runs one short test of each."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["cluster"]
    pins = [requirement.replace(">=", "==") for requirement in wanted]
    python = folder / BIN / "python"
    install = ("-m", "pip", "--python", python, "install", "--quiet", "--no-compile")
    test = ("-m", "pytest", "--quiet", "--disable-warnings", "tests/test_dependencies.py")
    caches = {"NUMBA_CACHE_DIR": str(folder / "numba"), "GPGSIM_CACHE": str(folder / "gates")}
    return passes("python", *install, "pytest", *pins) and passes(python, *test, **caches)


def main(arguments):
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("gpgsim needs Python 3.11 or later")
    everything = "--all" in arguments
    for_pytest = [argument for argument in arguments if argument != "--all"]
    if not any(TOOLS.glob("pip*")):
        venv.create(TOOLS.parent, with_pip=True, symlinks=os.name != "nt")
    extras = "test,docs,q1simulator" if everything else "test,docs"
    if not passes("python", "-m", "pip", "install", "--quiet", "--editable", f".[{extras}]"):
        sys.exit("the installation failed")
    static = [("ruff", "check"), ("ruff", "format", "--check"), ("mypy",), ("lint-imports",)]
    static.append(("mkdocs", "build", "--strict"))
    quiet = {"NO_MKDOCS_2_WARNING": "1"}  # The theme's notice about its successor.
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
        environment, lowest = Path(scratch, "env"), None
        if not for_pytest and create_environment_for_the_lowest(environment):
            # Beside the static checks, which use one core.
            lowest = pool.submit(passes_at_the_lowest_versions, environment)
        failed = [" ".join(check[:2]) for check in static if not passes(*check, **quiet)]
        if lowest and not lowest.result():
            failed.append("the lowest versions")
        options = ["--quiet", "--numprocesses=auto", "--maxprocesses=4"]
        options += ["-m", "slow or not slow"] if everything else []
        # From an empty cache: old gates would hide a search that no longer converges.
        gates = str(Path(scratch, "gates"))
        if not passes("pytest", *options, *for_pytest, GPGSIM_CACHE=gates, **quiet):
            failed.append("pytest")
    scripts = ("check_errors.py", "check_sampling.py") if everything else ()
    failed += [script for script in scripts if not passes("python", f"scripts/{script}")]
    if not for_pytest and not lowest:
        print("not checked: the lowest versions, which need python3.11 or python3.12 on the PATH")
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
