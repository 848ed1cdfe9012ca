"""Runs docs/tutorial.md from the page itself."""

import re
import shlex
from pathlib import Path

import pytest
from command_line import gpgsim

PAGE = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")
NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]?\d+)?")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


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
        done = gpgsim(*shlex.split(command))
        assert done.code == 0, done.err
        printed = iter(done.out.splitlines())
        for line in shown:
            assert line == "..." or any(agrees(line, own) for own in printed), (line, done.out)
        used.append(command.split()[0])
    assert set(used) == {"run", "budget", "tune", "require", "export"}
