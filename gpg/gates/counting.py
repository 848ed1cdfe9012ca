"""A destructive reading of the data by a count of its qubits, in place of a pointer."""

import math
from itertools import pairwise

import numpy as np

from gpg.gates.loop import Loop
from gpg.gates.measurement import Measurement
from gpg.gates.pointers import Windows, sign_windows
from gpg.gates.setting import Setting
from gpg.gates.waiting import protected_wait
from gpg.model.counting import count_confusion


def _thresholds(qubits: int, windows: Windows) -> tuple[float, ...]:
    """The counts between windows. One in mid-gap goes to the higher, since qubits decay."""
    middles = ((below[-1] + above[0] + qubits) / 2 for below, above in pairwise(windows))
    return tuple(math.ceil(middle) - 0.5 for middle in middles)


def chance_of_miscounting(setting: Setting, qubits: int, windows: Windows) -> float:
    """The chance that a count falls into another window, averaged over the windows' weights."""
    confusion = count_confusion(qubits, setting.environment.noise.readout_error)
    read_as = np.searchsorted(_thresholds(qubits, windows), np.arange(qubits + 1))
    chances = [
        confusion[round(m + qubits / 2)] @ (read_as != index)
        for index, window in enumerate(windows)
        for m in window
    ]
    return float(np.mean(chances))


def countable_edge(setting: Setting, qubits: int) -> float:
    """The smallest |m| whose sign is miscounted too seldom for a wider gap to be worth a layer."""
    top = qubits / 2
    for edge in np.arange(top % 1 or 1.0, top).tolist():
        error = chance_of_miscounting(setting, qubits, sign_windows(top, edge))
        if error <= setting.layer_error(qubits):
            return float(edge)
    return top


def repeating_pays(setting: Setting, qubits: int, windows: Windows) -> bool:
    """Whether a count beside the threshold should be repeated, while the idle register waits."""
    device, (threshold,) = setting.device, _thresholds(qubits, windows)
    doubtful = np.mean(np.abs(np.concatenate(windows) + qubits / 2 - threshold) < 1)
    time = abs(device.chi) * (device.readout_time + device.feedback_time)
    cost = doubtful * time * setting.spin_decay(setting.idle.qubits) + setting.layer_error(qubits)
    return 1 < threshold < qubits - 1 and chance_of_miscounting(setting, qubits, windows) > cost


def count(setting: Setting, qubits: int, stage: str, windows: Windows) -> Measurement:
    """The readout time, at whose end the count is taken."""
    wait = protected_wait(setting, qubits, stage, setting.device.readout_time)
    return Measurement(wait, 0.0, _thresholds(qubits, windows), Loop((0,), ()), is_count=True)
