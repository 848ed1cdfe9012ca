"""Memory grows no faster than a waveform's samples."""

import tracemalloc

import numpy as np
import pytest

import gpg


def play(samples, driven, noise):
    x = (np.arange(samples) + 0.5) / samples
    drive = gpg.Drive(4.0, **dict.fromkeys(driven, tuple(0.5 * np.sin(np.pi * x) * np.exp(3j * x))))
    schedule = {"qubits": 1, "initial": [0.6, 0.8], "device": {"coupling": "fixed"}}
    gpg.play(schedule | {"noise": noise, "pulses": [drive], "tolerance": 1e-5})


def peak_bytes(*arguments):
    tracemalloc.start()
    try:
        play(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("samples", "driven", "noise"),
    [
        (100, ["mode"], {"t1": 300}),
        (50, ["data"], {"t1": 300}),
        (10, ["mode", "data"], {"t1": 300}),
        (500, ["mode"], {"loss": 1e-3}),
    ],
    ids=["mode", "qubit", "both", "loss alone"],
)
def test_four_times_the_samples_take_at_most_five_times_the_memory(samples, driven, noise):
    # The first play loads the compiled loops.
    play(10, driven, noise)
    fewer, more = (peak_bytes(count, driven, noise) for count in (samples, 4 * samples))
    assert more < 5 * fewer
    assert more < 20e6
