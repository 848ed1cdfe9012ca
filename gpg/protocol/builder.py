"""Makes an experiment's steps, from its tuned tables where it has them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpg.arrays import Complex
from gpg.errors import InputError
from gpg.gates.circuit import Circuit
from gpg.gates.entangler import comb_entangler, lower_entangler
from gpg.gates.excursion import Setting
from gpg.gates.goals import Goal, isometry
from gpg.gates.photon_cap import gate_photons
from gpg.gates.pointers import Probe
from gpg.gates.sequencer import Sequencer
from gpg.gates.synthesis import synthesise
from gpg.model.program import Step
from gpg.model.pulses import Insert, Register
from gpg.protocol.experiment import Experiment
from gpg.protocol.tables import Tables, loop_table


@dataclass(frozen=True, eq=False)
class Gate:
    """What a circuit is for."""

    goals: Sequence[Goal]
    qubits: int


def unencoded(qubits: int) -> Complex:
    """|D_0> and |D_1>, which hold the logical qubit before it is encoded."""
    return np.eye(qubits + 1, 2, dtype=complex)


def duration(*steps: Step) -> float:
    return sum(pulse.duration for step in steps for pulse in step.pulses)


class Builder:
    """Keeps a record of what it made, by name, for `tune` to improve on.

    `ancilla_qubits` is the size of the ancilla that waits in weight 0 beside the data.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.max_photons = experiment.nominal.device.max_photons
        self.tables = Tables(experiment)
        self.ancilla_qubits = 0
        self.gates: dict[str, Gate] = {}
        # The tables that hold a loop which no key pins, and how many qubits it couples.
        self.loops: dict[str, int] = {}
        self.probes: dict[str, Probe] = {}

    @property
    def setting(self) -> Setting:
        """For the data register, while the ancilla waits."""
        protocol, idle = self.experiment.protocol, self.ancilla_qubits
        return Setting(
            self.experiment.nominal, protocol.echo, protocol.closure_loss, idle, -idle / 2
        )

    def beside(self, idle_qubits: int, spectator: float = 0.0) -> Setting:
        """For one register, while the other holds a state of mean m `spectator`."""
        return replace(self.setting, idle_qubits=idle_qubits, spectator=spectator)

    def sequencer(self, qubits: int, register: Register = "data") -> Sequencer:
        setting = self.setting if register == "data" else self.beside(self.experiment.code.qubits)
        return Sequencer(setting, qubits, register)

    def circuit(self, name: str, goals: Sequence[Goal], qubits: int) -> Circuit:
        if name not in self.gates:
            circuit = self.tables.circuit(name, qubits) or synthesise(
                goals, qubits, gate_photons(self.experiment.nominal, qubits), self.experiment.seed
            )
            self.gates[name] = Gate(goals, qubits)
            self.tables.used[name] = circuit.table
        return Circuit(self.tables.used[name])

    def gate(
        self,
        stage: str,
        name: str,
        goals: Sequence[Goal],
        qubits: int,
        register: Register = "data",
        setting: Setting | None = None,
    ) -> Step:
        sequencer = (
            Sequencer(setting, qubits, register) if setting else self.sequencer(qubits, register)
        )
        sequencer.circuit(self.circuit(name, goals, qubits))
        return Step(stage, sequencer.finish())

    def probe(
        self, name: str, key: str, qubits: int, design: Callable[[float | None], Probe]
    ) -> Probe:
        """The probe of the size that the protocol's `key` pins, or tuned, or else designed."""
        if name not in self.probes:
            size: float | None = getattr(self.experiment.protocol, key)
            probe = (None if size else self.tables.probe(name, qubits)) or design(size)
            if size and probe.size < size * (1 - 1e-9):
                raise InputError(
                    f"protocol.{key}: {size:g} needs more than device.max_photons = "
                    f"{self.max_photons:g}, which allows {math.floor(probe.size * 100) / 100:g}"
                )
            self.probes[name] = probe
            if not size:
                self.tables.used[name] = loop_table(probe.loop, probe.threshold)
                self.loops[name] = qubits
        return self.probes[name]

    def encode(self) -> Step:
        code = self.experiment.code
        goal = isometry(unencoded(code.qubits), code.codewords)
        return self.gate("encode", "encode", [goal], code.qubits)

    def insert(self) -> Step:
        insertion = self.experiment.insertion
        return Step("insert", (Insert(insertion.state, insertion.position),))

    def entangle_codes(self, data_qubits: int, ancilla_qubits: int, residue: int = 0) -> Step:
        """exp(iπ/4 Z_L Z_L) on codes with the experiment's gap, the data's shifted by `residue`."""
        g, qubits = self.experiment.code.g, data_qubits + ancilla_qubits
        data, ancilla = residue - data_qubits / 2, -ancilla_qubits / 2
        angle = math.copysign(math.pi / g, self.experiment.nominal.device.chi)
        entangler = comb_entangler(
            angle, (data, data + g), (ancilla, ancilla + g), qubits, self.max_photons
        )
        return Step("entangle", lower_entangler(entangler, g, self.beside(0), qubits)[0])
