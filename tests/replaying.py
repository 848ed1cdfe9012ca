"""Exports a config and replays its paths by brute force."""

from dataclasses import dataclass

import numpy as np
from brute_force import complex_array, read_yaml, replay, replay_noiseless
from qubits import sector_block

import gpg


@dataclass
class Totals:
    """Over all paths. `by_labels` has the probability of each sequence of outcomes."""

    probability: float
    fidelity: float
    peak_photons: float
    by_labels: list[tuple[dict, float]]


def replay_export(config, out, state=None, ideal=None, noiseless=False):
    """`ideal` is the output's Dicke amplitudes, by default those that the program lists."""
    gpg.export(config, out=out, state=state)
    listed = {entry["file"]: entry for entry in read_yaml(out / "program.yaml")["paths"]}
    totals = Totals(0.0, 0.0, 0.0, [])
    for path in sorted(out.glob("paths/*.yaml")):
        entry = listed[f"paths/{path.name}"]
        replayed = (replay_noiseless if noiseless else replay)(read_yaml(path))
        wanted = complex_array(entry["ideal_output"]) if ideal is None else np.asarray(ideal)
        block = replayed.symmetric_block
        if len(wanted) != len(block):
            block = sector_block(replayed.density, entry["j"])
        totals.probability += replayed.probability
        totals.fidelity += replayed.probability * (wanted.conj() @ block @ wanted).real
        totals.peak_photons = max(totals.peak_photons, replayed.peak_photons)
        totals.by_labels.append((entry["labels"], replayed.probability))
    return totals
