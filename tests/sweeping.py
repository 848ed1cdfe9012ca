"""Small sweeps, and ways to watch one from outside."""

import csv
import json
import subprocess
import sys
import time

CODE = {"g": 2, "n": 2, "u": 1}
PATIENCE = 240  # seconds; a bound on hanging, not a measure of speed


def loss_sweep(points, **more):
    return {"code": CODE, "sweep": {"noise.loss": {"log": [1e-5, 1e-2], "points": points}}} | more


def write_config(folder, config):
    path = folder / "config.yaml"
    path.write_text(json.dumps(config))
    return path


def table(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def stored_count(folder):
    path = folder / "points.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


def start_sweep(config_path, folder, *options, **keywords):
    command = [sys.executable, "-m", "gpg", "sweep", config_path, "--out", folder, *options]
    return subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **keywords
    )
