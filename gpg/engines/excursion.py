"""An excursion: the pulses from one initialisation of the mode to the next.

Spins and mode interact only from the first coupling that finds photons to the last. Before and
after that, each evolves alone, which is cheap and exact whatever the pulses are.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np

from gpg.arrays import Index, Real
from gpg.engines.spin_maps import SpinMap, spin_maps
from gpg.model.device import Environment
from gpg.model.photons import coupling
from gpg.model.pulses import Displace, Homodyne, Insert, Pulse, Reset, Rotate, names, wakes_ancilla
from gpg.spin.operators import projections
from gpg.spin.sectors import sectors_of

REGISTERS = ("data", "ancilla")


@dataclass(frozen=True)
class CountPhotons:
    """Traces the mode out against a†a. Only the trace of what is left has a meaning."""


Closing: TypeAlias = Reset | Homodyne | CountPhotons


@dataclass(frozen=True, slots=True)
class Drift:
    """Time passing for the mode, and for the involved registers if `with_spins`.

    `couplings` has the chi of each involved register, and da/dt gains `drive`.
    """

    duration: float
    couplings: tuple[float, ...]
    detuning: float
    drive: complex
    with_spins: bool
    rotation: Rotate | None


ModeOperation: TypeAlias = Drift | Displace | Rotate | Insert


@lru_cache(maxsize=32)
def branch_projections(qubits: tuple[int, ...]) -> Real:
    """Each branch's m in each register. Axes: register, branch (the last register's fastest)."""
    grids = np.meshgrid(*(projections(count + 1) for count in qubits), indexing="ij")
    shared = np.array([grid.ravel() for grid in grids])
    shared.setflags(write=False)
    return shared


def element_branches(qubits: tuple[int, ...]) -> tuple[Index, Index]:
    """The ket's and the bra's branch for each element, with one axis a register."""
    first = sectors_of(qubits[0])
    if len(qubits) == 1:
        return first.ket, first.bra
    second, stride = sectors_of(qubits[1]), qubits[1] + 1
    ket = np.add.outer(first.ket * stride, second.ket)
    return ket, np.add.outer(first.bra * stride, second.bra)


@lru_cache(maxsize=4)
def element_pairs(qubits: tuple[int, ...]) -> Index:
    """Each element's place in a flat matrix over (ket branch, bra branch)."""
    ket, bra = element_branches(qubits)
    return np.asarray(ket * branch_projections(qubits).shape[1] + bra)


class Excursion:
    """`involved` lists the registers (0 data, 1 ancilla) that must be evolved with the mode.

    An `ancilla_at_rest` is in weight 0, where it only shifts the mode's frequency. `jointly`
    involves both registers whether or not both are coupled.
    """

    def __init__(
        self,
        pulses: tuple[Pulse, ...],
        closings: tuple[Closing, ...],
        qubits: tuple[int, int],
        environment: Environment,
        ancilla_at_rest: bool,
        jointly: bool,
    ) -> None:
        self.pulses, self.closings = pulses, closings
        self.qubits, self.environment = qubits, environment
        self.ancilla_at_rest = ancilla_at_rest and not any(map(wakes_ancilla, pulses))
        awake = (0,) if self.ancilla_at_rest else (0, 1)
        self._lit = 0
        if not environment.noise.thermal_photons:
            displaced = (i for i, pulse in enumerate(pulses) if isinstance(pulse, Displace))
            self._lit = next(displaced, len(pulses))
        coupled = [
            (index, register)
            for index in range(self._lit, len(pulses))
            if pulses[index].duration
            for register in awake
            if coupling(pulses[index], REGISTERS[register], environment.device)
        ]
        self.start, self.stop = (coupled[0][0], coupled[-1][0] + 1) if coupled else (0, 0)
        self.involved = awake if jointly else tuple(sorted({r for _, r in coupled})) or (0,)
        self._insertions = [i for i, pulse in enumerate(pulses) if isinstance(pulse, Insert)]
        self.qubits_after = self.qubits_at(len(pulses))
        # The sizes of the involved registers when the interaction begins.
        self.core_qubits = tuple(self.qubits_at(self.start)[r] for r in self.involved)

    def qubits_at(self, index: int) -> tuple[int, int]:
        return self.qubits[0] + bisect_left(self._insertions, index), self.qubits[1]

    @property
    def only_resets(self) -> bool:
        return self.closings == (Reset(),)

    def keeps_weights(self, register: int) -> bool:
        """Whether nothing turns the register or adds to it."""
        return not any(
            names(pulse.register, REGISTERS[register])
            if isinstance(pulse, Rotate)
            else not register
            for pulse in self.pulses
            if isinstance(pulse, Rotate | Insert)
        )

    @property
    def timed_pulses(self) -> int:
        return sum(1 for pulse in self.pulses if pulse.duration)

    def maps(self, register: int, start: int = 0, stop: int | None = None) -> list[SpinMap]:
        """What a stretch of the pulses does to a register on its own."""
        if register == 1 and self.ancilla_at_rest:
            return []
        qubits = self.qubits_at(start)[register]
        return spin_maps(self.pulses[start:stop], REGISTERS[register], qubits, self.environment)

    def rotated(self, pulse: Rotate) -> list[int]:
        """Which of the involved registers a rotation turns, by their place among them."""
        return [i for i, r in enumerate(self.involved) if names(pulse.register, REGISTERS[r])]

    @cached_property
    def core(self) -> tuple[ModeOperation, ...]:
        """All that happens to the mode, and to the spins while they interact with it."""
        device = self.environment.device
        operations: list[ModeOperation] = []
        # What happens to the mode after the last coupling matters only if it is looked at.
        for index in range(self._lit, self.stop if self.only_resets else len(self.pulses)):
            pulse = self.pulses[index]
            with_spins = self.start <= index < self.stop
            rotation = None
            if with_spins and isinstance(pulse, Rotate) and self.rotated(pulse):
                rotation = pulse
            if pulse.duration:
                detuning = device.detuning
                if self.ancilla_at_rest:
                    detuning -= coupling(pulse, "ancilla", device) * self.qubits[1] / 2
                couplings = tuple(coupling(pulse, REGISTERS[r], device) for r in self.involved)
                drive = pulse.amplitude / pulse.duration if isinstance(pulse, Displace) else 0j
                operations.append(
                    Drift(pulse.duration, couplings, detuning, drive, with_spins, rotation)
                )
            elif rotation is not None:
                operations.append(rotation)
            elif isinstance(pulse, Displace) or (
                isinstance(pulse, Insert) and with_spins and 0 in self.involved
            ):
                operations.append(pulse)
        return tuple(operations)
