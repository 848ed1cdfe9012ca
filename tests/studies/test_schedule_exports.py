"""What `export` says of a schedule that a controller cannot play as it is written."""

import json
import os

import pytest
from command_line import gpgsim

import gpg

TURN = {"op": "rotate", "angle": "pi/2", "duration": "24 ns"}
PUSH = {"op": "displace", "amplitude": 1, "duration": "20 ns"}
COUNT, RESET = {"op": "count"}, {"op": "reset"}
DEVICE = {"chi": "1 MHz", "clock": "1 ns", "readout_time": "100 ns"}


def schedule(*pulses, device=(), **keys):
    device = DEVICE | dict(device)
    return {"qubits": 1, "initial": [1, 0], "device": device, "pulses": list(pulses)} | keys


def export(folder, written, *options):
    (folder / "s.yaml").write_text(json.dumps(written))
    return gpgsim("export", folder / "s.yaml", "--out", folder / "out", *options)


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs a path for a pipe")
@pytest.mark.parametrize(
    "written", [schedule(TURN, COUNT), {"code": [2, 2], "experiment": "encode"}]
)
def test_the_input_may_come_through_a_pipe(written, tmp_path):
    reading, writing = os.pipe()
    with os.fdopen(reading), os.fdopen(writing, "w") as pipe:
        pipe.write(json.dumps(written))
        pipe.close()
        assert gpg.export(f"/dev/fd/{reading}", tmp_path).program.is_file()


def test_a_schedule_with_a_misspelt_key_is_not_taken_for_a_config(tmp_path):
    done = export(tmp_path, {"qubits": 1, "initial": [1, 0], "pulse": []})
    assert "did you mean pulses" in done.err
