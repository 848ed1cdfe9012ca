"""Each path through a compiled experiment, as a schedule."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpg.arrays import Complex
from gpg.config.pulse_sections import pulse_mapping
from gpg.config.schedule import device_mapping, noise_mapping
from gpg.config.states import pairs, parse_state
from gpg.errors import InputError
from gpg.model.device import Environment
from gpg.model.program import Labels, paths
from gpg.protocol.compiled import Compiled


@dataclass(frozen=True, eq=False)
class PathFile:
    """`ideal` is the state that should come out, by j + m, or by both weights after a CNOT."""

    name: str
    labels: Labels
    schedule: dict[str, Any]
    j: float
    ideal: Complex


def logical_inputs(compiled: Compiled, state: str | None) -> list[Complex]:
    """The logical amplitudes that go into each register. Two registers may be named as "+,0"."""
    if compiled.inputs.shape[1] == 1:
        if state is not None:
            raise InputError("state: this experiment prepares one state, and has no logical input")
        return [np.ones(1, dtype=complex)]
    texts = ["+" if state is None else state]
    if compiled.ancilla_inputs is not None:
        texts = (
            texts[0].split(",") if texts[0].count(",") == 1 and "[" not in texts[0] else texts * 2
        )
    return [np.array(parse_state(text), dtype=complex) for text in texts]


def path_files(
    played: Compiled, environment: Environment, logical: list[Complex]
) -> Iterator[PathFile]:
    """The schedules use no key beyond the interface's, unless the experiment needs one."""
    start: dict[str, Any] = {"qubits": played.qubits, "initial": pairs(played.inputs @ logical[0])}
    if played.ancilla_qubits:
        start["ancilla_qubits"] = played.ancilla_qubits
    if played.ancilla_inputs is not None:
        start["ancilla_initial"] = pairs(played.ancilla_inputs @ logical[1])
    routes = [(case, path) for case in played.cases for path in paths(case.root)]
    for index, (case, path) in enumerate(routes):
        schedule = dict(start)
        target = played.targets[path.end.target]
        ideal = target.states @ logical[0]
        if played.two_qubit_gate is not None:
            schedule["output"] = "both"
            turned = played.two_qubit_gate @ np.kron(*logical)
            ideal = np.kron(target.states, target.states) @ turned
        elif played.ancilla_qubits:
            schedule["output"] = path.end.output
        if case.prior != 1:
            schedule["prior"] = case.prior
        schedule["device"] = device_mapping(environment.device)
        schedule["noise"] = noise_mapping(environment.noise)
        schedule["pulses"] = [pulse_mapping(pulse) for pulse in path.pulses]
        words = [f"{index:0{len(str(len(routes) - 1))}}"]
        words += [case.name] if len(played.cases) > 1 else []
        words += [f"{label}{value:g}" for label, value in path.labels]
        yield PathFile("-".join(words).replace(" ", "_"), path.labels, schedule, target.j, ideal)
