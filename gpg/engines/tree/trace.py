"""Looks into a schedule: its mean values at any times, and the state of spins and mode.

A time shows the state after all the instant pulses at that time, given that every reading so far
fell in its window. The ancilla is stored jointly with the data, from when it leaves weight 0.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.closed_form.follower import CoherentFollower
from gpg.engines.excursion import Action, Closing, CountPhotons, Excursion
from gpg.engines.interface import Follower
from gpg.engines.spins.linear_maps import apply_maps, on_each_register
from gpg.engines.spins.maps import spin_maps
from gpg.engines.spins.storage import Storage, Storages
from gpg.engines.tree.execute import initial_storages
from gpg.engines.tree.plan import (
    Plan,
    Task,
    check_memory,
    cut_at_closings,
    engine_named,
    with_reading_times,
)
from gpg.engines.tree.play import FINEST_TOLERANCE, inputs_of
from gpg.engines.tree.shots import common_phase_variance, over_shots, shot_tolerance
from gpg.errors import InputError
from gpg.model.brightness import peak_photons
from gpg.model.device import Environment
from gpg.model.program import Node, Schedule
from gpg.model.pulses import Homodyne, added_qubits
from gpg.model.segments import Operation, Segment, lower
from gpg.progress import advance, stage
from gpg.spin.operators import spin_operators
from gpg.spin.sectors import sectors_of

# A sum of durations misses the time that it is meant to be by far less than this share.
_ROUNDING = 1e-13
_IMPOSSIBLE = 1e-300
# Its place among the `_figures`.
_ERROR = 2


@dataclass(frozen=True, eq=False)
class Trace:
    """Each array's first axis is the time. The spins are those of the output register."""

    probability: Real
    photons: Real
    amplitude: Complex
    jx: Real
    jy: Real
    jz: Real
    weight_probabilities: Real
    numerical_error: Real


class _Place(NamedTuple):
    """Before the operation at `position`, or a `fraction` of the way through it."""

    position: int
    fraction: float


class _Snapshot(NamedTuple):
    """Not normalised. `spins` is the output register, averaged over permutations."""

    qubits: int
    spins: Complex
    amplitude: complex
    photons: float
    error: float


class _TracedExcursion(NamedTuple):
    """An excursion that begins with the operation at `first`, and the spins that enter it.

    The mode also decays at the rate `port` during its last action.
    """

    first: int
    task: Task
    spins: Complex
    tolerance: float
    error: float
    port: float


def _places(operations: Sequence[Operation], times: Sequence[float]) -> list[_Place]:
    durations = np.array([one.duration if isinstance(one, Segment) else 0.0 for one in operations])
    ends = np.cumsum([0.0, *durations])
    slack, places = _ROUNDING * ends[-1], []
    for time in times:
        index = int(np.searchsorted(ends[1:], time + slack, side="right"))
        elapsed = time - ends[index]
        inside = index < len(operations) and elapsed > slack
        places.append(_Place(index, float(elapsed / durations[index]) if inside else 0.0))
    return places


def _operations(schedule: Schedule) -> list[Operation]:
    return with_reading_times(lower(schedule.pulses, schedule.device), schedule.device)


def _environment(schedule: Schedule) -> Environment:
    return Environment(schedule.device, schedule.noise, schedule.variation)


def _port(operation: object) -> float:
    return operation.port if isinstance(operation, Homodyne) else 0.0


def _excursions(
    schedule: Schedule, operations: Sequence[Operation], storages: Storages, tolerance: float
) -> Iterator[_TracedExcursion]:
    """Yields the schedule's excursions, and plays each only when the next is asked for."""
    environment, engine = _environment(schedule), schedule.engine
    at_rest = schedule.ancilla_initial is None and not schedule.noise.preparation_error
    at_rest = at_rest and (engine == "auto" or engine_named(engine).symmetric)
    data, ancilla = inputs_of(schedule).states(storages, environment)
    spins, error = np.outer(data, ancilla[:, :1] if at_rest else ancilla), 0.0
    cuts, first = cut_at_closings(operations, (CountPhotons(),)), 0

    def task(actions: tuple[Action, ...], closings: tuple[Closing, ...]) -> Task:
        made = Task.of(Excursion(actions, closings, storages, environment, at_rest, True), engine)
        check_memory(Plan((), Node(()), [made]), 1)
        return made

    # Half of the tolerance is for the excursion that is looked into, and half for those before it.
    for index, (actions, closings) in enumerate(cuts, start=1):
        watched = task(actions, (CountPhotons(),))
        if 1 in watched.excursion.involved:
            spins = _padded(spins, storages[1])
        yield _TracedExcursion(first, watched, spins, tolerance / 2, error, _port(closings[0]))
        if index < len(cuts):
            played, first = task(actions, closings), first + len(actions) + 1
            share = tolerance / 2 / (len(cuts) - 1)
            evolution = played.engine.evolve(spins[None], played.excursion, share)
            spins, error = evolution.states[0][0], error + evolution.error
            storages, at_rest = played.excursion.storages_after, played.excursion.ancilla_at_rest


def _padded(spins: Complex, ancilla: Storage) -> Complex:
    """An ancilla at rest is stored as its first element alone."""
    return np.pad(spins, ((0, 0), (0, ancilla.size - spins.shape[1])))


def _follower(traced: _TracedExcursion) -> tuple[Follower, range, list[tuple[Action, bool] | None]]:
    """Returns a follower, the actions in which it holds the spins, and its part of each action."""
    excursion, engine = traced.task.excursion, traced.task.engine
    indices = range(len(excursion.actions))
    if engine.name == "qutip":
        from gpg.engines.qutip_reference import QutipFollower

        whole = QutipFollower(traced.spins, excursion, traced.tolerance)
        return whole, indices, [(action, True) for action in excursion.actions]
    spins = on_each_register(excursion.involved_maps(0, excursion.start), traced.spins)
    follower: Follower
    if engine.name == "kernel":
        from gpg.engines.kernel.follower import KernelFollower

        follower = KernelFollower(spins, excursion, traced.tolerance)
    else:
        follower = CoherentFollower(spins, excursion, traced.tolerance)
    return follower, indices[excursion.start : excursion.stop], [*map(excursion.in_core, indices)]


def _snapshots(
    traced: _TracedExcursion, places: Sequence[_Place], output: int
) -> Iterator[_Snapshot]:
    """Yields the state at these places in order. A fork plays up to the times within a pulse.

    A rotation of an uncoupled register is left out of the fork, since the mode does not see it.
    Stopped half-way it would mix the branches, which the closed form cannot follow.
    """
    excursion, symmetric = traced.task.excursion, traced.task.engine.symmetric
    follower, interacting, steps = _follower(traced)
    storages, equation = excursion.storages, excursion.equation

    def reduced(spins: Complex) -> Complex:
        spins = _padded(spins, storages[1])
        return storages[0].identity @ spins if output else spins @ storages[1].identity

    def alone(spins: Complex, action: Action) -> Complex:
        if output not in excursion.involved:
            return spins
        return apply_maps(spin_maps([action], output, storages[output], equation), spins)

    fractions: dict[int, list[float]] = {}
    for position, fraction in places:
        fractions.setdefault(position - traced.first, []).append(fraction)
    spins, storage = reduced(traced.spins), storages[output]
    for index in range(max(fractions) + 1):
        if index - 1 in interacting and (index in fractions or index not in interacting):
            spins = reduced(follower.spins())
        if traced.port and index == len(excursion.actions) - 1:
            follower.open_port(traced.port)
        within, reached, current = fractions.get(index, []), 0.0, spins
        fork = follower.fork(len(within)) if any(within) else follower
        for fraction in within:
            if fraction:
                segment = excursion.actions[index]
                assert isinstance(segment, Segment)
                part, reached = segment.part(reached, fraction), fraction
                coupled = [
                    index in interacting and (excursion.entangles(segment, r) or not symmetric)
                    for r in (0, 1)
                ]
                if steps[index]:
                    data, ancilla = (part.rotations[r] if coupled[r] else None for r in (0, 1))
                    fork.act(part._replace(rotations=(data, ancilla)), any(coupled))
                current = reduced(fork.spins()) if coupled[output] else alone(current, part)
            error = traced.error + fork.error
            yield _Snapshot(storage.qubits, storage.symmetrised(current), *fork.moments(), error)
            advance(1)
        if index < max(fractions):
            if step := steps[index]:
                follower.act(*step)
            if index not in interacting:
                spins = alone(spins, excursion.actions[index])
            storages = excursion.storages_at(index + 1)
            storage = storages[output]


def _finer(schedule: Schedule, probability: float, gain: float = 1.0) -> float:
    """The tolerance that is left if the error is magnified by a `gain`, and by normalising."""
    likelihood = probability / schedule.prior if probability else 1.0
    return max(FINEST_TOLERANCE, schedule.tolerance * likelihood / gain / 2)


def _choices(schedule: Schedule, operations: Sequence[Operation]) -> list[tuple[float, Storages]]:
    qubits = schedule.qubits, schedule.ancilla_qubits
    return initial_storages(qubits, _environment(schedule), schedule.engine, operations)


def _totals(schedule: Schedule, times: Sequence[float], width: int, tolerance: float) -> Complex:
    """One shot's `_figures` at each time."""
    operations, output = _operations(schedule), int(schedule.output == "ancilla")
    wanted, choices = _places(operations, times), _choices(schedule, operations)
    places = sorted(set(wanted))
    totals = np.zeros((len(places), width), dtype=complex)
    with stage("tracing", float(len(places) * len(choices))):
        for chance, storages in choices:
            done, excursions = 0, _excursions(schedule, operations, storages, tolerance)
            while done < len(places):
                traced = next(excursions)
                stop = traced.first + len(traced.task.excursion.actions)
                inside = [place for place in places[done:] if place.position <= stop]
                for snapshot in _snapshots(traced, inside, output) if inside else ():
                    figures = _figures(snapshot)
                    totals[done, : len(figures)] += chance * figures
                    done += 1
    rows = {place: row for row, place in enumerate(places)}
    return totals[[rows[place] for place in wanted]]


def trace(schedule: Schedule, times: Sequence[float], probability: float) -> Trace:
    """`probability` is that of the whole schedule, and sets the accuracy."""
    sizes = np.cumsum([schedule.qubits, *map(added_qubits, schedule.pulses)])
    most = schedule.ancilla_qubits if schedule.output == "ancilla" else int(sizes.max())
    environment, at_rest = _environment(schedule), schedule.ancilla_initial is None
    peak = peak_photons(
        schedule.pulses, schedule.qubits, schedule.ancilla_qubits, environment, at_rest
    )
    # A mean value magnifies the state's error by the size of the operator.
    gain = max(1.0, most / 2, peak + schedule.noise.thermal_photons)
    tolerance = _finer(schedule, probability, gain)
    shots, averaging_error = over_shots(
        schedule,
        lambda shot: _totals(shot, times, 7 + most, shot_tolerance(schedule, tolerance)),
        lambda totals: np.delete(totals, _ERROR, axis=1).ravel().view(float) / gain,
        tolerance,
    )
    totals = np.asarray(sum(weight * shot for weight, shot in shots))
    totals[:, _ERROR] = averaging_error + sum(abs(w) * shot[:, _ERROR] for w, shot in shots)
    totals[:, 0] *= math.exp(-common_phase_variance(schedule.drift) / 2)
    chances = totals[:, 6:].real.sum(axis=1)
    possible = chances > _IMPOSSIBLE
    means = totals * (possible / np.maximum(chances, _IMPOSSIBLE))[:, None]
    photons, error, jx, jy, jz = means[:, 1:6].real.T
    return Trace(
        schedule.prior * chances.clip(0, 1) * possible,
        photons.clip(0),
        means[:, 0],
        *(jx, jy, jz),
        means[:, 6:].real,
        2 * gain * np.minimum(error, 1),
    )


def _figures(snapshot: _Snapshot) -> Complex:
    """The amplitude, the photons, the error, Jx, Jy, Jz, and each weight's probability."""
    sectors, spin = sectors_of(snapshot.qubits), np.zeros(3, dtype=complex)
    for sector, dimension in enumerate(sectors.dimensions):
        spin += np.einsum(
            "kab,ba", spin_operators(dimension), sectors.block(snapshot.spins, sector)
        )
    weights = sectors.weight_probabilities(snapshot.spins)
    return np.concatenate([[snapshot.amplitude, snapshot.photons, snapshot.error], spin, weights])


def _units(storage: Storage, dimension: int | None) -> Complex:
    """The weights that pick each element of one sector, or else take the trace."""
    if dimension is None:
        return storage.identity[None]
    return storage.observables(np.eye(dimension**2, dtype=complex).reshape(-1, *[dimension] * 2))


def _until(schedule: Schedule, time: float | None) -> tuple[list[Operation], float]:
    """The operations up to a time, and the rate of a port that is open then."""
    operations = _operations(schedule)
    if time is None:
        return operations, 0.0
    ((position, fraction),) = _places(operations, [time])
    if not fraction:
        return operations[:position], 0.0
    cut, *later = operations[position:]
    assert isinstance(cut, Segment)
    return [*operations[:position], cut.part(0, fraction)], sum(map(_port, later[:1]))


def _weighted_sum(parts: Sequence[tuple[float, Complex]]) -> Complex:
    """Sums Fock matrices with these weights, padded to the largest number of levels."""
    levels = max(part.shape[-1] for _, part in parts)
    return np.asarray(sum(weight * _with_levels(part, levels) for weight, part in parts))


def _with_levels(blocks: Complex, levels: int) -> Complex:
    more = max(0, levels - blocks.shape[-1])
    return np.pad(blocks[:, :levels, :levels], ((0, 0), (0, more), (0, more)))


def joint_state(
    schedule: Schedule, time: float | None, probability: float, j: float | None, with_spins: bool
) -> tuple[Complex, list[int]]:
    """The density matrix of the output's block of spin j and the mode, and its factors' sizes.

    By default at the end, and of the highest j. Levels below the tolerance squared are left out.
    """
    operations, _ = _until(schedule, time)
    added = sum(added_qubits(one) for one in operations if not isinstance(one, Segment))
    qubits = [schedule.qubits + added, schedule.ancilla_qubits]
    kept = {"data": [0], "ancilla": [1], "both": [0, 1]}[schedule.output] if with_spins else []
    dimensions = {register: qubits[register] + 1 for register in kept}
    if j is not None:
        if 2 * j + 1 not in (allowed := sectors_of(qubits[kept[0]]).dimensions):
            spins = ", ".join(f"{(size - 1) / 2:g}" for size in allowed)
            raise InputError(f"j: must be one of {spins} on {qubits[kept[0]]} qubits, but is {j:g}")
        dimensions[kept[0]] = round(2 * j + 1)
    tolerance, sizes = _finer(schedule, probability), []

    def play(shot: Schedule) -> Complex:
        (played, port), parts = _until(shot, time), []
        for chance, storages in _choices(shot, played):
            *_, last = _excursions(shot, played, storages, shot_tolerance(schedule, tolerance))
            parts.append((chance, _final_blocks(last._replace(port=port), dimensions)))
        sizes.append((total := _weighted_sum(parts)).shape[-1])
        return total

    shots, _ = over_shots(
        schedule, play, lambda shot: _with_levels(shot, sizes[0]).ravel().view(float), tolerance
    )
    n = np.arange((blocks := _weighted_sum(shots)).shape[-1])
    blocks *= np.exp(-common_phase_variance(schedule.drift) / 2 * np.subtract.outer(n, n) ** 2)
    mode, blocks = blocks[0], blocks[1:]
    chance = float(np.trace(mode).real)
    tails = np.cumsum(np.abs(np.diagonal(mode))[::-1])[::-1]
    levels = max(2, int(np.count_nonzero(tails > chance * (schedule.tolerance / 10) ** 2)))
    blocks = blocks[:, :levels, :levels] * (1 / chance if chance > _IMPOSSIBLE else 0.0)
    data, ancilla = (dimensions.get(register, 1) for register in (0, 1))
    ordered = blocks.reshape(data, data, ancilla, ancilla, levels, -1).transpose(0, 2, 4, 1, 3, 5)
    return ordered.reshape(data * ancilla * levels, -1), [*dimensions.values(), levels]


def _final_blocks(traced: _TracedExcursion, dimensions: dict[int, int]) -> Complex:
    """The mode's Fock matrix: alone, and then for each element of the registers' sectors."""
    excursion = traced.task.excursion
    follower, interacting, steps = _follower(traced)
    for index, step in enumerate(steps, start=1):
        if traced.port and index == len(steps):
            follower.open_port(traced.port)
        if step:
            follower.act(*step)
    storages = excursion.storages_after
    data, ancilla = (_units(storages[r], dimensions.get(r)) for r in (0, 1))
    weights = (data[:, None, :, None] * ancilla[:, None]).reshape(-1, *(s.size for s in storages))
    weights = np.concatenate([np.outer(*(s.identity for s in storages))[None], weights])
    weights = weights if 1 in excursion.involved else weights[..., :1]
    later = excursion.involved_maps(interacting.stop)
    return follower.mode(on_each_register(later, weights, adjoint=True).conj())
