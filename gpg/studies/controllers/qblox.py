"""A timeline as the files of a Qblox cluster: a sequence for each line, and their settings."""

import json
import math
from typing import Any

from gpg.errors import InputError
from gpg.studies.controllers.q1asm import FEEDBACK_ID, MARKERS, SIGNAL_STEPS, Sequencer
from gpg.studies.controllers.timeline import Block, QubitError, Reading, Timeline
from gpg.studies.export_folder import QBLOX
from gpg.version import __version__

FORMAT_VERSION = 1
_DRIVES = {
    "mode": "H = (I + iQ) a† + h.c., so the line should carry I cos(ωt) + Q sin(ωt)",
    "data": "H = I Jx + Q Jy, so the line should carry I cos(ωt) - Q sin(ωt)",
}
_DRIVES["ancilla"] = _DRIVES["data"]
_READINGS = {
    "homodyne": "The integrated I is homodyne_scale times x, the mode's quadrature at the phase "
    "that the program sets. The vacuum's x has the variance 1/2.",
    "count": "The qubits' signals arrive summed. The integrated I is count_offset, plus "
    "count_scale for each qubit in |1>.",
    "feedback": "Every sequencer receives each integrated I and Q under feedback_id, in units of "
    "1/signal_steps. A signal at or above a threshold takes the higher branch.",
}


def qblox_files(timeline: Timeline) -> dict[str, str]:
    """The text of each file, by its path in the export."""
    nanoseconds = timeline.device.clock * 1e9
    if (tick := round(nanoseconds)) < 1 or abs(nanoseconds - tick) > 1e-6:
        raise InputError(
            f"device.clock: is {nanoseconds:.6g} ns, but a Qblox sequencer needs whole nanoseconds"
        )
    texts = {name: json.dumps(Sequencer(name, timeline, tick).sequence()) for name in MARKERS}
    texts["settings"] = json.dumps(_settings(timeline, tick), indent=1)
    return {f"{QBLOX}/{name}.json": f"{text}\n" for name, text in texts.items()}


def _settings(timeline: Timeline, tick: int) -> dict[str, Any]:
    events = (event for root in timeline.cases.values() for event in root.all_events())
    longest = max((one.length * tick for one in events if isinstance(one, Reading)), default=4)
    # Phases are set on the NCO, which acts only while it modulates.
    parameters: dict[str, Any] = {"sync_en": True, "mod_en_awg": True}
    lines = {
        line: {
            "module": "QCM",
            "parameters": parameters,
            "full_scale": timeline.full_scale[line],
            "full_scale_hz": timeline.full_scale[line] / math.tau,
            "drive": drive,
            "carriers_hz": timeline.carriers[line],
            "markers": MARKERS[line],
        }
        for line, drive in _DRIVES.items()
    }
    # The cluster takes this length in multiples of 4 ns.
    acquiring = {"demod_en_acq": True, "integration_length_acq": longest // 4 * 4}
    lines["readout"] = {
        "module": "QRM",
        "parameters": parameters | acquiring,
        "markers": MARKERS["readout"],
    }
    scales = ("homodyne_scale", "count_scale", "count_offset")
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "lines": lines,
        "readings": {
            **{key: float(getattr(timeline.controller, key)) for key in scales},
            "feedback_id": FEEDBACK_ID,
            "signal_steps": SIGNAL_STEPS,
            "assumed": _READINGS,
        },
        "cases": [
            {"case": name, "R0": number, **_described(root, tick)}
            for number, (name, root) in enumerate(timeline.cases.items())
        ],
    }


def _described(block: Block, tick: int) -> dict[str, Any]:
    """The block's readings, errors and thresholds, and those of its branches."""
    described: dict[str, Any] = {"labels": dict(block.labels)} if block.labels else {}
    for event in block.events:
        if isinstance(event, QubitError):
            described.setdefault("errors", []).append(
                {"op": event.op, "time_ns": event.time * tick}
            )
        elif isinstance(event, Reading):
            kind = {"count": event.counted} if event.counted else {"homodyne_phase": event.phase}
            window = {"time_ns": event.time * tick, "length_ns": event.length * tick}
            described.setdefault("readings", []).append({"bin": event.number, **window, **kind})
    if block.deciding is None:
        return described | {"end_ns": block.end * tick, "output": block.output}
    branches = [_described(branch, tick) for branch in block.branches]
    deciding = {"deciding_bin": block.deciding.number, "thresholds": block.thresholds}
    return described | deciding | {"branches": branches}
