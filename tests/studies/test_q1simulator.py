"""The Qblox files, played offline on a simulator of the sequencers. No instrument is involved.

These tests need the extra `q1simulator`, and fail without it.
"""

import json
import os
from contextlib import closing

import numpy as np
import pytest
from brute_force import complex_array, read_yaml
from controller_programs import (
    LINES,
    NS,
    TRANSMONS,
    export_trees,
    node,
    played_paths,
    quiet_transmons,
    tree,
    turn,
)

import gpg

pytestmark = [pytest.mark.q1simulator, pytest.mark.filterwarnings("ignore::UserWarning")]
# A QCM's output in volts for the amplitude 1, of which modulation leaves 1/√2.
VOLTS = 2.5 / np.sqrt(2)


def rendered(folder, case, signals):
    """Each line's I + iQ in rad/s, each marker's samples, and the windows of the acquisitions."""
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    from q1simulator import Cluster

    settings = json.loads((folder / "qblox/settings.json").read_text())
    slots = dict(enumerate(settings["lines"], start=1))
    modules = {slot: settings["lines"][name]["module"] for slot, name in slots.items()}
    with closing(Cluster("simulated", modules)) as cluster:
        sequencers = {
            name: getattr(cluster, f"module{slot}").sequencer0 for slot, name in slots.items()
        }
        for name, sequencer in sequencers.items():
            for parameter, value in settings["lines"][name]["parameters"].items():
                sequencer.parameters[parameter](value)
            sequencer.connect_sequencer("out0_1")
            sequencer.nco_freq(0)
            sequencer.sequence(str(folder / f"qblox/{name}.json"))
            sequencer.set_register("R0", settings["cases"][case]["R0"])
        # Q is made to mislead a program that reads the wrong one of the two.
        sequencers["readout"].set_acquisition_mock_data(
            [[x * (1 - 1j) for x in signals]], "readings"
        )
        cluster.set_cmm_route(settings["readings"]["feedback_id"], sequencers.values())
        for slot in slots:
            cluster.arm_sequencer(slot, 0)
        cluster.start_sequencer()
        columns = {}
        for name, sequencer in sequencers.items():
            status = sequencer.get_sequencer_status(timeout=1)
            assert (name, status.err_flags, status.exit_code) == (name, [], 0)
            output, line = sequencer.get_output(), settings["lines"][name]
            if name in LINES:
                columns[name] = (
                    (output["I"].data + 1j * output["Q"].data) / VOLTS * line["full_scale"]
                )
            for number, marker in enumerate(line["markers"], start=1):
                columns[marker] = np.zeros(len(output["I"].data))
                for time, level in getattr(output.get(f"M{number}"), "points", ()):
                    columns[marker][time:] = level
        return columns, sequencers["readout"].get_acquisition_windows()


def check_every_path(folder, tick=1, sides=(0, 1)):
    """Gives the number of paths."""
    settings = json.loads((folder / "qblox/settings.json").read_text())
    paths = played_paths(folder)
    for path, side in ((path, side) for path in paths for side in sides):
        columns, windows = rendered(folder, path.case, path.signals(side, settings["readings"]))
        for name, samples in columns.items():
            wanted = path.column(folder, name).repeat(tick)
            if name.endswith("coupler") and wanted.all():
                continue
            scale = settings["lines"][name]["full_scale"] if name in LINES else 1
            # A last instruction, which lowers the markers, takes 4 ns.
            assert len(samples) - len(wanted) in (0, 4)
            assert (
                np.abs(samples - np.append(wanted, [0] * 4)[: len(samples)]).max() <= 2e-4 * scale
            )
        marked = sum(
            path.column(folder, name) for name in ("readout", "data_count", "ancilla_count")
        )
        read = [time for times, _, _ in windows for time in times[1:-1]]
        assert read == np.flatnonzero(marked.repeat(tick)).tolist()
        for reading, (_, weights, _) in zip(path.readings, windows, strict=False):
            decay = reading.get("port", 0) / 2 * NS * np.arange(len(weights) - 2)
            np.testing.assert_allclose(weights[1:-1], np.exp(-decay), atol=1e-6)
    return len(paths)


def test_every_branch_of_two_trees_plays(monkeypatch, tmp_path):
    roots = [tree(outcomes=6), node(turn(1.0, 2.0))]
    export_trees(monkeypatch, tmp_path, "qblox", roots)
    assert check_every_path(tmp_path) == 8


def test_a_schedule_on_a_slower_clock_plays(tmp_path):
    device = {"chi": "1 MHz", "clock": "4 ns", "readout_time": "100 ns"}
    pulses = [
        {"op": "displace", "amplitude": [1, 2], "duration": "20 ns", "shape": "gaussian"},
        {"op": "rotate", "angle": 1, "phase": 2, "duration": "24 ns", "coupled": True},
        {"op": "drive", "duration": "12 ns", "data": ["1 MHz", "-2 MHz", ["0 MHz", "3 MHz"]]},
        {"op": "count"},
    ]
    schedule = {"qubits": 2, "initial": [1, 0, 0], "device": device, "pulses": pulses}
    gpg.export(schedule, tmp_path, format="qblox")
    (path,) = played_paths(tmp_path)
    columns, ((times, _, _),) = rendered(tmp_path, 0, [1.0])
    assert (times[1], len(times) - 2) == (56, 100)
    for line in ("mode", "data"):
        wanted = path.column(tmp_path, line).repeat(4)
        np.testing.assert_allclose(columns[line], wanted, atol=2e-4 * np.abs(wanted).max())


def test_every_branch_of_the_transmons_preset_plays(tmp_path):
    gpg.export(TRANSMONS, tmp_path, format="qblox")
    assert check_every_path(tmp_path) > 1
    carriers = json.loads((tmp_path / "qblox/settings.json").read_text())["lines"]["data"]
    # The mode pushes each qubit down by about g²/Δ = 0.6 MHz.
    assert carriers["carriers_hz"] == pytest.approx(5e9 + 30e6 * np.arange(5) - 0.6e6, abs=0.2e6)


def test_every_branch_of_a_teleport_tree_plays(tmp_path):
    device = {"coupling": "switched", "readout_port": "20 MHz"}
    config = quiet_transmons(device, {"recovery": "teleport", "readout": "homodyne"})
    gpg.export(config, tmp_path, format="qblox")
    assert max(len(path.readings) for path in played_paths(tmp_path)) >= 3
    assert check_every_path(tmp_path, sides=[0]) >= 8


def fidelity_through_drive(folder):
    """Plays each path's rendered outputs, cut into its segments, and sums their fidelities."""
    program, total = read_yaml(folder / "program.yaml"), 0.0
    scales = json.loads((folder / "qblox/settings.json").read_text())["readings"]
    for path, listed in zip(played_paths(folder), program["paths"], strict=True):
        columns, _ = rendered(folder, path.case, path.signals(0, scales))
        pulses, readings, start = [], iter(path.readings), 0
        for number, name in enumerate(path.segments):
            if (file := folder / f"waveforms/{name}.npz").exists():
                waveform = dict(np.load(file))
                start, first = start + len(waveform["time"]), start
                for line in LINES:
                    samples = columns[line][first:start]
                    waveform |= {f"{line}_i": samples.real, f"{line}_q": samples.imag}
                np.savez(folder / f"{number}.npz", **waveform)
                pulses.append({"op": "drive", "file": folder / f"{number}.npz"})
            if (last := program["segments"][name][-1])["op"] in ("insert", "count", "homodyne"):
                pulses.append(last if last["op"] == "insert" else next(readings))
        played = gpg.play(
            read_yaml(folder / listed["file"]) | {"pulses": pulses, "tolerance": 1e-4}
        )
        ideal = complex_array(listed["ideal_output"])
        total += played.probability * np.vdot(ideal, played.symmetric_block @ ideal).real
    return total


def test_the_presets_rendered_outputs_give_the_reported_fidelity(tmp_path):
    config = quiet_transmons()
    gpg.export(config, tmp_path, state="+i", format="qblox")
    result = gpg.run(config)
    two_levels = result.state_fidelities["+i"] + result.level_error
    assert fidelity_through_drive(tmp_path) == pytest.approx(two_levels, abs=2e-4)
