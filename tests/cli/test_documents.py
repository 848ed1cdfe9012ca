"""The manual and the examples, against the program."""

import doctest
import re
from pathlib import Path

import pytest
from brute_force import read_yaml
from command_line import gpgsim

import gpg
from gpg.cli import COMMANDS
from gpg.config.assumptions import assumption_warnings
from gpg.config.keys import known_keys
from gpg.config.load import load_config
from gpg.config.schedule import ScheduleFile
from gpg.config.sections import ConfigFile
from gpg.studies.sweep.points import Point, grid_points

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")
EXAMPLES = sorted(
    path
    for path in ROOT.glob("configs/**/*.yaml")
    if path.parent.name not in ("schedules", "calibration")
)


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def blocks(name, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)
    assert found
    return found


def test_every_key_is_described():
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page("config")))))
    keys = {*known_keys(ConfigFile), *known_keys(ScheduleFile)}
    assert {key.rpartition(".")[2] for key in keys} <= words


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_is_described(command):
    rows = [row for row in page("commands").splitlines() if re.search(f"`{command}[` ]", row)]
    options = set(re.findall(r"^  (--[\w-]+)", gpgsim(command, "--help").out, re.MULTILINE))
    assert rows
    assert options - {"--set"} <= set(re.findall(r"--[\w-]+", " ".join(rows)))


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: gpg\.(?:\S+\.)?(\w+)$", page("reference"), re.MULTILINE)
    assert sorted(listed) == sorted(set(gpg.__all__) - {"__version__"})


@pytest.mark.parametrize("name", ["python", "pitfalls"])
def test_a_page_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(name, "pycon")), {}, name, name, 0
    )
    assert not doctest.DocTestRunner().run(examples).failed


def test_the_notebook_prints_what_it_shows(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    def printed(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return "".join(output.get("text", "") for output in outputs), [
            sorted(output.data) for output in outputs if "data" in output
        ]

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(ROOT / "docs/notebook.ipynb", as_version=4)
    stored = printed(notebook)
    assert printed(nbclient.execute(notebook, cwd=tmp_path)) == stored


def test_the_sweep_example_prints_what_run_gives(capsys):
    exec(blocks("sweeps", "python")[0], {})
    printed = [float(x) for x in re.findall(r"\d+\.\d*", capsys.readouterr().out)]
    runs = [gpg.run({"code": [2, 2], "noise": {"loss": loss}}) for loss in (1e-5, 1e-4)]
    expected = [1e-5, runs[0].entanglement_fidelity, 1e-4, runs[1].entanglement_fidelity]
    assert printed == pytest.approx(expected, abs=1e-6)


def test_the_manual_offers_only_public_names():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    text = "".join(path.read_text(encoding="utf-8") for path in pages if path.stem != "reference")
    assert set(re.findall(r"\bgpg\.(\w+)", text)) - {"yaml"} <= set(gpg.__all__)


def test_pulses_stored_by_the_first_release_give_its_figure():
    stored = gpg.run(ROOT / "tests/stored/headline.yaml")
    infidelity = 1 - stored.entanglement_fidelity
    assert infidelity == pytest.approx(3.3106537e-3, abs=1e-9)
    fresh = gpg.run(stored.config | {"tuned": None, "protocol": {"loops": "plain"}})
    assert 1 - fresh.entanglement_fidelity == pytest.approx(infidelity, rel=0.2)


def test_the_readmes_headline_figures():
    rows = re.findall(r"^\|.+\| (\S+e-\d) \| (\S+e-\d) \|$", README, re.MULTILINE)
    for row, left_out in zip(rows, (["drift=null", "variation=null"], []), strict=True):
        for shown, recovery in zip(row, ("teleport", "direct"), strict=True):
            options = [f"--set={key}" for key in (*left_out, f"protocol.recovery={recovery}")]
            printed = gpgsim("run", ROOT / "configs/bench.yaml", "--json", *options).json
            # Another processor's search may end in other gates, but not in much worse ones.
            assert 1 - printed["entanglement_fidelity"] == pytest.approx(float(shown), rel=0.2)


def test_the_readmes_example_makes_a_ghz_state(capsys):
    names = {}
    exec(re.search(r"```python\n(.*?)```", README, re.DOTALL)[1], names)
    assert 0.99 < float(capsys.readouterr().out.split()[0]) < 1
    assert names["played"].weight_probabilities == pytest.approx([0.5, 0, 0, 0, 0.5], abs=1e-2)


@pytest.mark.parametrize("name", ["config", "platforms", "sweeps"])
def test_the_yaml_examples_are_read(name, tmp_path):
    path = tmp_path / "example.yaml"
    for block in blocks(name, "yaml"):
        whole = block.startswith(("code:", "qubits:"))
        path.write_text(block if whole else f"code: [2, 2]\n{block}", encoding="utf-8")
        if "pulses:" in block:
            assert 0 < gpg.play(path).probability < 1
        else:
            assert all(isinstance(point, Point) for point in grid_points(load_config(path), {}))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_point_of_an_example_is_legal(path):
    config = load_config(path)
    assert all(isinstance(point, Point) for point in grid_points(config, {}))
    if path.stem == "target":
        (warning,) = assumption_warnings(config)
        assert "composite π pulses with parts of 1.8 ns" in warning
    elif path.parent.name != "devices":
        assert assumption_warnings(config) == []


@pytest.mark.parametrize(
    "path",
    [p for p in EXAMPLES if p.parent.name in ("experiments", "recoveries") and p.stem != "trotter"],
    ids=lambda path: path.stem,
)
def test_each_kind_of_experiment_prints_its_table(path):
    done = gpgsim("run", path)
    assert (done.code, done.err) == (0, "")
    assert float(re.search(r"^(?:entanglement|prepared state) +(\S+)", done.out, re.M)[1]) > 0.9


def test_one_shot_of_the_target_device_reaches_99_percent():
    """The mean over its drift and spread takes too long here. The pulses still plan for both."""
    config = read_yaml(ROOT / "configs/devices/target.yaml")
    planned = {key: config.pop(key) for key in ("drift", "variation")}
    result = gpg.run(config | {"compile_for": planned, "tolerance": 1e-2})
    assert result.entanglement_fidelity > 0.99
