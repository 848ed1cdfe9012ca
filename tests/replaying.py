"""Exports a config and replays its paths by brute force."""

from dataclasses import dataclass

import numpy as np
from brute_force import complex_array, read_yaml, replay, replay_noiseless
from qubits import sector_block
from sector_replay import SectorReplay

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


def replay_export_in_sectors(config, out, state, cutoff, refinement=1):
    """The state's fidelity, for noise of any kind and timed pulses. The qubits must be alike."""
    gpg.export(config, out=out, state=state)
    entries = read_yaml(out / "program.yaml")["paths"]
    schedules = [read_yaml(out / entry["file"]) for entry in entries]
    replaying, probability, fidelity = SectorReplay(schedules[0], cutoff, refinement), 0.0, 0.0
    for entry, schedule in zip(entries, schedules, strict=True):
        blocks = replaying.blocks(schedule["pulses"], schedule.get("output", "data"))
        wanted, prior = complex_array(entry["ideal_output"]), schedule.get("prior", 1.0)
        (block,) = (own for own in blocks if len(own) == len(wanted))
        probability += prior * sum(np.trace(own).real for own in blocks)
        fidelity += prior * (wanted.conj() @ block @ wanted).real
    return probability, fidelity, replaying.at_the_cutoff
