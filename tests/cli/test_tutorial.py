"""Runs docs/tutorial.md from the page itself."""

import csv
import re
import shlex
from pathlib import Path

import pytest
from command_line import gpgsim

PAGE = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")
NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]?\d+)?")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def tabulated_fidelities():
    return [float(cell) for cell in re.findall(r"\| (0\.\d+) (?=\|)", PAGE)]


def agrees(shown, printed):
    """The same words, and numbers within 30%: another machine may synthesise other gates."""
    words, own = (NUMBER.sub("0", line.replace("#", "")).split() for line in (shown, printed))
    if words[-1] == "...":
        words, own = words[:-1], own[: len(words) - 1]
    numbers, found = ([float(x) for x in NUMBER.findall(line)] for line in (shown, printed))
    return words == own and numbers == pytest.approx(found[: len(numbers)], rel=0.3)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for config in blocks("yaml"):
        Path(config.split()[1]).write_text(config, encoding="utf-8")
    used = []
    for session in "".join(blocks("console")).split("$ gpgsim ")[1:]:
        command, *shown = session.splitlines()
        # The gain of a longer tuning is smaller than `agrees` can see.
        done = gpgsim(*shlex.split(command.replace("--seconds 120", "--seconds 20")))
        assert done.code == 0, done.err
        printed = iter(done.out.splitlines())
        for line in shown:
            assert line == "..." or any(agrees(line, own) for own in printed), (line, done.out)
        used.append(command.split()[0])
    assert used == ["derive", "run", "budget", "sweep", "design", "tune", "export"]

    with Path("sweep/results.csv").open(encoding="utf-8") as table:
        swept = [1 - float(row["entanglement_fidelity"]) for row in csv.DictReader(table)]
    assert [1 - fidelity for fidelity in tabulated_fidelities()] == pytest.approx(swept, rel=0.3)
