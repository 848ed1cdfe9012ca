"""An excursion: all that is played from one initialisation of the mode to the next.

Spins and mode interact only from the first coupling that finds photons to the last. Before and
after that, each evolves alone, which is cheap and exact whatever the pulses are.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from gpg.arrays import Complex
from gpg.engines.spins.linear_maps import SpinMap
from gpg.engines.spins.maps import exact_half_turns, spin_maps
from gpg.engines.spins.storage import NO_QUBITS, Storage, Storages, joint_branches
from gpg.model.branches import Branches, propagate
from gpg.model.brightness import unmixed_runs
from gpg.model.device import Environment
from gpg.model.homodyne import with_open_port
from gpg.model.pulses import REGISTERS, Count, Delete, Homodyne, Insert, Reset
from gpg.model.segments import Segment
from gpg.model.terms import equation_of


@dataclass(frozen=True)
class CountPhotons:
    """Traces the mode out against a†a. Only the trace of what is left has a meaning."""


Closing: TypeAlias = Reset | Homodyne | CountPhotons
Action: TypeAlias = Segment | Insert | Delete | Count


def register_of(action: Insert | Delete | Count) -> int:
    """The register that it acts on."""
    return REGISTERS.index(action.register) if isinstance(action, Count) else 0


class Excursion:
    """`involved` lists the registers that must be evolved with the mode.

    They interact with it in `actions[start:stop]`. An `ancilla_at_rest` is in weight 0, where it
    only shifts the mode's frequency. `jointly` involves both registers, coupled or not. No later
    figure sees the coherences of a `discarded` register. With a `port`, the last action is the
    time of the reading. The mode's evolution in that time belongs to the closings.
    """

    def __init__(
        self,
        actions: tuple[Action, ...],
        closings: tuple[Closing, ...],
        storages: Storages,
        environment: Environment,
        ancilla_at_rest: bool,
        jointly: bool = False,
        discarded: tuple[int, ...] = (),
    ) -> None:
        self.actions, self.closings, self.discarded = actions, closings, discarded
        self.storages, self.environment = storages, environment
        self.equation = equation = equation_of(environment)
        self._joined = equation.joins_registers and bool(storages[1].qubits)
        segments = [(i, action) for i, action in enumerate(actions) if isinstance(action, Segment)]
        self._resizes = any(isinstance(action, Insert | Delete) for action in actions)
        self.counted = {register_of(action) for action in actions if isinstance(action, Count)}
        self.port = closings[0].port if isinstance(closings[0], Homodyne) else 0.0
        self.ancilla_at_rest = not storages[1].qubits or (
            ancilla_at_rest
            and not equation.disturbs_weight_zero
            and 1 not in self.counted
            and not any(segment.rotations[1] for _, segment in segments)
        )
        awake = (0,) if self.ancilla_at_rest else (0, 1)
        # Before this action the mode is empty, and each register evolves alone.
        self._first = 0
        if not equation.fills_the_vacuum:
            begins = (
                i for i, one in segments if one.displacement or (self._joined and one.duration)
            )
            self._first = next(begins, len(actions))
        coupled = [
            (index, register)
            for index, segment in segments
            if index >= self._first and segment.duration
            for register in awake
            if self.entangles(segment, register)
        ]
        self.start, self.stop = (coupled[0][0], coupled[-1][0] + 1) if coupled else (0, 0)
        if self.counted and closings == (CountPhotons(),):
            # In a time trace, a count also conditions the mode and the other register.
            self._first, self.start, self.stop = 0, 0, len(actions)
        self.involved = awake if jointly else tuple(sorted({r for _, r in coupled})) or (0,)
        self.storages_after = self.storages_at(len(actions))
        # When the interaction begins.
        self.core_storages = self.only_involved(self.storages_at(self.start))

    def entangles(self, segment: Segment, register: int) -> bool:
        """Whether the register interacts with the mode or with the other one meanwhile."""
        return bool(segment.duration and (self._joined or segment.coupling[register]))

    def storages_at(self, index: int) -> Storages:
        data, ancilla = self.storages
        for action in self.actions[:index] if self._resizes else ():
            data = data.after(action) if isinstance(action, Insert | Delete) else data
        return data, ancilla

    def only_involved(self, storages: Storages) -> Storages:
        """An engine's states have an axis for each register, of length 1 if it is not involved."""
        data, ancilla = (s if r in self.involved else NO_QUBITS for r, s in enumerate(storages))
        return data, ancilla

    def branches(self, storages: Storages | None = None) -> Branches:
        """Returns the involved registers' branches, by default when the interaction begins."""
        return joint_branches(storages or self.core_storages, self.resting)

    @property
    def resting(self) -> Storage:
        return self.storages[1] if self.ancilla_at_rest else NO_QUBITS

    @property
    def only_resets(self) -> bool:
        return all(isinstance(closing, Reset) for closing in self.closings)

    @property
    def interacts_while_read(self) -> bool:
        """Whether the registers interact with the mode or each other while the port is open."""
        return bool(self.port) and self.stop == len(self.actions)

    def with_open_port(self, port: float) -> "Excursion":
        """Returns a copy in which the mode also decays at this rate."""
        other, noise = copy(self), with_open_port(self.environment.noise, port)
        other.environment = replace(self.environment, noise=noise)
        other.equation = equation_of(other.environment)
        return other

    @property
    def reads_out(self) -> bool:
        """Whether it ends in an experiment's readout, and not in a schedule's one window."""
        return sum(isinstance(closing, Homodyne) for closing in self.closings) > 1

    def keeps_weights(self, register: int) -> bool:
        """Whether the register's populations evolve without regard to its coherences."""
        return self.equation.commutes_with_dephasing and all(
            self.flips(action, register) is not None
            if isinstance(action, Segment)
            else register or isinstance(action, Count)
            for action in self.actions
        )

    def flips(self, segment: Segment, register: int) -> bool | None:
        """Whether a segment flips the register exactly. None if it mixes its branches."""
        if segment.rotations[register] is None:
            return False
        if self.entangles(segment, register):
            return None
        turns = exact_half_turns(segment, register, self.storages[register], self.equation)
        return None if turns is None else bool(turns % 2)

    def maps(self, register: int, start: int = 0, stop: int | None = None) -> list[SpinMap]:
        """What a stretch of the actions does to a register on its own."""
        actions = self.actions[start:stop]
        if not actions or (register == 1 and self.ancilla_at_rest):
            return []
        return spin_maps(actions, register, self.storages_at(start)[register], self.equation)

    def involved_maps(self, start: int = 0, stop: int | None = None) -> list[list[SpinMap]]:
        return [self.maps(r, start, stop) if r in self.involved else [] for r in (0, 1)]

    @cached_property
    def core(self) -> tuple[tuple[Action, bool], ...]:
        """All that happens to the mode, each with whether the involved registers take part."""
        # What happens to the mode after the last coupling matters only if it is looked at.
        stop = self.stop if self.only_resets else len(self.actions) - bool(self.port)
        return tuple(filter(None, map(self.in_core, range(self._first, stop))))

    def in_core(self, index: int) -> tuple[Action, bool] | None:
        """Returns an action as the `core` plays it, or None if the core leaves it out."""
        action, with_spins = self.actions[index], self.start <= index < self.stop
        if index < self._first:
            return None
        if not isinstance(action, Segment):
            return (action, True) if with_spins and register_of(action) in self.involved else None
        data, ancilla = action.rotations
        if data or ancilla:
            data = data if with_spins and 0 in self.involved else None
            ancilla = ancilla if with_spins and 1 in self.involved else None
            if (data, ancilla) != action.rotations:
                action = action._replace(rotations=(data, ancilla))
        acts = action.duration or action.displacement or data or ancilla
        return (action, with_spins) if acts else None

    @cached_property
    def segments(self) -> list[Segment]:
        """Lists the segments of the `core`."""
        return [action for action, _ in self.core if isinstance(action, Segment)]

    @cached_property
    def amplitudes(self) -> list[Complex]:
        """Lists α by (moment, branch) for each of the core's `unmixed_runs`, from the vacuum."""
        runs = unmixed_runs(self.segments)
        return [
            np.array(propagate(run, self.branches(), self.environment).amplitudes) for run in runs
        ]

    @cached_property
    def mixing(self) -> str | None:
        """What mixes the branches while the mode is entangled, if anything but jumps does."""
        if self._resizes and any(isinstance(action, Insert | Delete) for action, _ in self.core):
            return "a qubit is inserted or deleted while the mode is entangled"
        for segment in self.segments:
            if segment.rotations != (None, None) and any(
                self.flips(segment, register) is None for register in self.involved
            ):
                return (
                    "a rotation comes while the mode is entangled, and is not an exact flip: "
                    "one of π for every qubit, and instant under noise or coupling"
                )
        return None

    @property
    def interaction_time(self) -> float:
        return float(np.sum([action.duration for action in self.actions[self.start : self.stop]]))
