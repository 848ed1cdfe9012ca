"""The surrogate of the whole default protocol, with every outcome, wrong ones too.

One pass carries the logical operators forward to the entangler, and one carries the effects back.
Between them lies all that is needed to judge a change to any one gate or loop.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from gpg.arrays import Complex
from gpg.gates.circuit import Circuit
from gpg.gates.entangler import pair_phases
from gpg.gates.loop import Loop
from gpg.gates.pointers import Probe
from gpg.protocol.builder import unencoded
from gpg.protocol.design import Design
from gpg.protocol.experiment import Experiment
from gpg.protocol.held import Pairs, aligning_turn
from gpg.protocol.tables import output_code, table_probe
from gpg.spin.operators import projections
from gpg.studies.tune.contexts import Context, logical_basis
from gpg.studies.tune.mode import Model, closed_factor, window_factors
from gpg.studies.tune.spins import NoisyCircuit, mean, padded_insertion, spins_of

SECTORS = ("lower", "upper")
BOTH = (0, 1)
GATES = ("encode", "map_0", "map_1", "ancilla", "read_lower", "read_upper", "fixup")
LOOPS = (
    *("weight_pointer", "j_pointer"),
    *(f"{kind}_{sector}" for kind in ("entangle", "pointer") for sector in SECTORS),
)


def has_tree(design: Design) -> bool:
    """Whether this is the construction that `Tree` describes."""
    return {*GATES, *LOOPS} <= design.tables.keys() | design.pinned.keys()


def _by_element(effects: Complex, states: Complex) -> Complex:
    """Their product summed over the sectors, which leaves the axes (operator, weight, weight)."""
    return np.asarray((effects.conj() * states).sum(axis=1))


class Tree:
    """Indices: s is the weight read mod g, j the sector read, and r the data's readout."""

    def __init__(self, experiment: Experiment, design: Design, model: Model) -> None:
        code, output = experiment.code, output_code(experiment)
        self._tables, self._purposes, self._model = design.tables, design.gates, model
        pairs = Pairs(*design.tables["pairs"][0].tolist())
        self._pairs, self._ancilla_pair = (pairs.lower, pairs.upper), pairs.ancilla
        self._before, self._data = spins_of(code.qubits, model), spins_of(code.qubits + 1, model)
        self._ancilla = spins_of(output.qubits, model)
        self._insertion = padded_insertion(code.qubits, np.array(experiment.insertion.state))
        self._inputs: dict[str, Complex] = {}
        self._outputs: dict[str, Complex] = {}
        self._gates: dict[str, NoisyCircuit] = {}
        self._waiting: dict[str, float] = {}
        self._probes = design.pinned | {
            name: table_probe(design.tables[name]) for name in design.loops
        }
        self._measure(self._before.embed(logical_basis(unencoded(code.qubits))))
        self._teleport(self._ancilla.embed(logical_basis(output.codewords)))
        self._carry_back()

    def _gate(self, name: str) -> NoisyCircuit:
        if name not in self._gates:
            spins = {"encode": self._before, "ancilla": self._ancilla, "fixup": self._ancilla}
            self._gates[name] = NoisyCircuit(spins.get(name, self._data), self._tables[name])
        return self._gates[name]

    def _forward(self, name: str, states: Complex) -> Complex:
        self._inputs[name] = states
        return self._gate(name).forward(states)

    def _backward(self, name: str, effects: Complex) -> Complex:
        self._outputs[name] = effects
        return self._gate(name).backward(effects)

    def _time(self, name: str) -> float:
        return self._model.loop_time(name, self._probes[name].loop)

    def _windows(self, probe: Probe) -> Complex:
        return window_factors(self._model, probe, self._data.m)

    def _images(self, s: int) -> list[Complex]:
        """Where the ideal map takes the lower and the upper code."""
        circuit = Circuit(self._tables[f"map_{s}"])
        return [circuit.apply(goal.source) for goal in self._purposes[f"map_{s}"].goals]

    def _alignment(self, j: int, images: Complex, loop: Loop) -> Complex:
        """The z rotation that the compiler plays after the J² pointer."""
        imprint = np.exp(1j * loop.trace(projections(len(images)))[1])[:, None]
        return self._data.turning(aligning_turn(imprint * images, self._pairs[j]))

    def _j_factors(self, images: list[Complex], probe: Probe) -> Complex:
        turns = [self._alignment(j, images[j], probe.loop) for j in BOTH]
        return self._windows(probe) * turns

    def _entangled(self, j: int, loop: Loop) -> Complex:
        """The factor by (data ket, data bra, ancilla ket, ancilla bra), z corrections included."""
        data, ancilla = self._data, self._ancilla
        pair, other = self._pairs[j], self._ancilla_pair
        on_data, on_ancilla, _ = pair_phases(loop, (-pair, pair), (-other, other))
        factor = closed_factor(self._model, loop, projections(len(data.m) + len(ancilla.m) - 1))
        totals = np.add.outer(np.arange(len(data.m)), np.arange(len(ancilla.m)))
        factor = factor[totals[:, None, :, None], totals[None, :, None, :]]
        turns = np.multiply.outer(
            data.turning(-on_data / pair), ancilla.turning(-on_ancilla / other)
        )
        return np.asarray(factor * turns)

    def _measure(self, inputs: Complex) -> None:
        data = self._data
        inserted = data.apply(self._insertion, self._forward("encode", inputs))
        self._weighed = data.decay(inserted, self._time("weight_pointer"))
        self._weight_windows = self._windows(self._probes["weight_pointer"])
        self._mapped, self._j_windows = [], []
        for s in BOTH:
            mapped = self._forward(f"map_{s}", self._weighed * self._weight_windows[s])
            self._mapped.append(data.decay(mapped, self._time("j_pointer")))
            self._j_windows.append(self._j_factors(self._images(s), self._probes["j_pointer"]))

    def _correction(self, operators: Complex, r: int) -> Complex:
        """The flip and z rotation that follow the reading 1. They are their own adjoint."""
        if not r:
            return operators
        return operators[..., ::-1, ::-1] * self._ancilla.turning(math.pi / 2 / self._ancilla_pair)

    def _teleport(self, targets: Complex) -> None:
        data, ancilla = self._data, self._ancilla
        prepared = self._forward(
            "ancilla", ancilla.embed(logical_basis(unencoded(len(ancilla.m) - 1)[:, :1]))
        )
        fixed = self._backward("fixup", targets)
        self._held_effects, self._joint = [], []
        arrived, wanted = np.zeros_like(targets), np.zeros_like(prepared)
        self._waiting["ancilla"] = 0.0
        for j, sector in enumerate(SECTORS):
            read, pointer, entangle = f"read_{sector}", f"pointer_{sector}", f"entangle_{sector}"
            early, during = self._gate("ancilla").duration, self._time(entangle)
            late = self._gate(read).duration + self._time(pointer)
            held = np.sum([self._mapped[s] * self._j_windows[s][j] for s in BOTH], axis=0)
            held, fresh = data.decay(held, early + during), ancilla.decay(prepared, during)
            factor = self._entangled(j, self._probes[entangle].loop)
            windows = self._windows(self._probes[pointer])
            final = data.identity * windows[:, None]
            readings = self._backward(read, data.decay(final, self._time(pointer), adjoint=True))
            joint, held_effect, fresh_effect = np.zeros_like(factor), 0 * held, 0 * fresh
            conditional, late_rate = [], 0.0
            for r in BOTH:
                effects = ancilla.decay(self._correction(fixed, r), late, adjoint=True)
                on_data, on_ancilla = (
                    _by_element(readings[r][None], held),
                    _by_element(effects, fresh),
                )
                joint += np.tensordot(on_data, on_ancilla, (0, 0))
                to_ancilla = np.tensordot(on_data, factor, 2)[:, None]
                to_data = np.tensordot(on_ancilla, factor, ((1, 2), (2, 3)))[:, None]
                arrived += self._correction(ancilla.decay(fresh * to_ancilla, late), r)
                late_rate += mean(effects, ancilla.decay_rate(fresh * to_ancilla))
                fresh_effect += (effects * to_ancilla.conj()).sum(axis=0)
                held_effect += readings[r] * to_data.conj()
                conditional.append((held * to_data).sum(axis=0))
            self._inputs[read] = np.array(conditional)
            wanted += ancilla.decay(fresh_effect, during, adjoint=True)
            self._held_effects.append(data.decay(held_effect, early + during, adjoint=True))
            self._joint.append(joint)
            early_rate = mean(held_effect, data.decay_rate(held))
            self._waiting["ancilla"] += early_rate
            self._waiting[read] = self._waiting[pointer] = late_rate
            self._waiting[entangle] = early_rate + mean(fresh_effect, ancilla.decay_rate(fresh))
        self._inputs["fixup"], self._outputs["ancilla"] = arrived, wanted
        self.infidelity = 1 - mean(fixed, arrived)

    def _map_effects(self, factors: Complex) -> Complex:
        return np.asarray(sum(self._held_effects[j] * factors[j].conj() for j in BOTH))

    def _carry_back(self) -> None:
        data = self._data
        self._waiting["j_pointer"], self._unmapped = 0.0, []
        for s in BOTH:
            effects = self._map_effects(self._j_windows[s])
            self._waiting["j_pointer"] += mean(effects, data.decay_rate(self._mapped[s]))
            effects = data.decay(effects, self._time("j_pointer"), adjoint=True)
            self._unmapped.append(self._backward(f"map_{s}", effects))
        effects = (self._weight_windows[:, None, None].conj() * self._unmapped).sum(axis=0)
        self._waiting["weight_pointer"] = mean(effects, data.decay_rate(self._weighed))
        effects = data.decay(effects, self._time("weight_pointer"), adjoint=True)
        self._outputs["encode"] = self._before.apply(self._insertion.conj().T, effects)

    def gate_context(self, name: str) -> Context:
        def effects(images: list[Complex]) -> Complex:
            if not name.startswith("map_"):
                return self._outputs[name]
            factors = self._j_factors(images, self._probes["j_pointer"])
            return self._data.decay(self._map_effects(factors), self._time("j_pointer"), True)

        spins, waiting = self._gate(name).spins, self._waiting.get(name, 0.0)
        context = Context(self._purposes[name], spins, self._inputs[name], effects, 0.0, waiting)
        return replace(context, offset=context.infidelity(self._tables[name]) - self.infidelity)

    def loop_context(self, name: str) -> Callable[[Probe], float]:
        """The infidelity with another probe or entangler in this one's place."""
        j = int(name.endswith("upper"))
        if name == "weight_pointer":
            weights = [_by_element(self._unmapped[s], self._weighed).sum(axis=0) for s in BOTH]
            factors = self._windows
        elif name == "j_pointer":
            weights = [
                _by_element(self._held_effects[j], self._mapped[s]).sum(axis=0)
                for s, j in product(BOTH, BOTH)
            ]
            images = [self._images(s) for s in BOTH]

            def factors(probe: Probe) -> Complex:
                return np.concatenate([self._j_factors(images[s], probe) for s in BOTH])

        elif name.startswith("entangle"):
            weights = list(self._joint[j])

            def factors(probe: Probe) -> Complex:
                return self._entangled(j, probe.loop)

        else:
            read = f"read_{SECTORS[j]}"
            states = self._data.decay(
                self._gate(read).forward(self._inputs[read]), self._time(name)
            )
            weights = list(states.sum(axis=1) * np.eye(len(self._data.m)))
            factors = self._windows
        stacked = np.array(weights)

        def fidelity(probe: Probe) -> float:
            waited = self._waiting[name] * self._model.loop_time(name, probe.loop)
            return float(np.sum(stacked * factors(probe)).real) + waited

        start = fidelity(self._probes[name]) + self.infidelity
        return lambda probe: start - fidelity(probe)
