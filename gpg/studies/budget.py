"""The error budget: the experiment is played again with its causes and stages switched off.

Gates, pointer sizes and photon numbers stay those of the whole experiment. Only the compensation
that the pulses carry for a cause goes off with it: left in, it would be an error of its own.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import combinations, product
from typing import Any, TypeAlias, TypeVar

from gpg.arrays import Real
from gpg.config.assumptions import score_warnings
from gpg.config.load import Config
from gpg.display import Tabulated
from gpg.gates.pointers import Pointer
from gpg.model.device import (
    STRAY_TERMS,
    TIME_KEYS,
    Calibration,
    Device,
    Environment,
    Noise,
    Variation,
)
from gpg.model.program import Node, Outcome, Readout, paths
from gpg.model.pulses import Rotate, added_qubits
from gpg.progress import note, stage
from gpg.protocol.averaging import as_played
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.compiled import Compiled
from gpg.protocol.confusion import Confusion, syndrome_confusion
from gpg.protocol.experiment import Experiment
from gpg.protocol.parameters import with_parameters
from gpg.protocol.result import Score
from gpg.protocol.score import score, score_channel
from gpg.runtime.workers import call_all
from gpg.studies.baselines import decoded_fidelity, optimal_fidelity

PULSE_TIMES = "pulse_times"
NOISE_TERMS = tuple(field.name for field in fields(Noise))
# Each cause that the device or the calibration holds, with the fields that it switches.
_ON_DEVICE = {term: (term,) for term in STRAY_TERMS} | {PULSE_TIMES: TIME_KEYS}
_ON_CALIBRATION = {f"calibration.{field.name}": (field.name,) for field in fields(Calibration)}
_ON_NOISE = {term: (term,) for term in NOISE_TERMS}
_ON_VARIATION = {f"variation.{field.name}": (field.name,) for field in fields(Variation)}
_ON_DRIFT = {f"drift.{field.name}": (field.name,) for field in fields(Calibration)}
COHERENT = ("chi", *STRAY_TERMS, *_ON_CALIBRATION)
_AVERAGED = (*_ON_VARIATION, *_ON_DRIFT)
CAUSES = (*NOISE_TERMS, *COHERENT, *_AVERAGED, PULSE_TIMES)

_ACTS_THROUGH = {
    "thermal_photons": ["loss"],
    "excited_population": ["relaxation"],
    "raman_share": ["scattering"],
    "variation.dephasing": ["dephasing"],
    "variation.relaxation": ["relaxation"],
}

_Section = TypeVar("_Section", Device, Noise, Calibration, Variation)
# One stage may compensate for these on another's behalf, so no stage can be without them.
_KEPT_IN_EVERY_STAGE = (PULSE_TIMES, *STRAY_TERMS)
NOISELESS = "noiseless"
# Qubits that start flipped do so before the first stage.
PREPARATION = "preparation"
# A qubit's offsets, and a shot's, are the same in all stages.
IN_ALL_STAGES = "variation and drift"
# Enough rounds for the splitting error to vanish beside any other.
_CONVERGED_ROUNDS = 15
Rows: TypeAlias = list[tuple[str, float]]
# Ten coherent causes have 45 cross terms. The JSON has them all.
_CROSS_TERMS_SHOWN = 5


def present_causes(experiment: Experiment) -> list[str]:
    """Those that the device has, or that the pulses are made for."""
    every = set(CAUSES)
    whole = with_only(experiment, every)
    closure = experiment.protocol.closure_loss
    made_for = experiment.nominal.noise

    def present(cause: str) -> bool:
        if cause == "loss":
            return bool(experiment.noise.loss or (made_for.loss if closure is None else closure))
        if cause == "homodyne_efficiency" and made_for.homodyne_efficiency != 1:
            return True
        return with_only(experiment, every - {cause}) != whole

    return [cause for cause in CAUSES if present(cause)]


def _keeping(
    section: _Section, switches: Mapping[str, tuple[str, ...]], on: Collection[str]
) -> _Section:
    ideal = vars(type(section)())
    off = (name for cause, names in switches.items() if cause not in on for name in names)
    return replace(section, **{name: ideal[name] for name in off})


def with_only(experiment: Experiment, on: Collection[str]) -> Experiment:
    """The cause "chi" is a device whose chi is not that of `compile_for`."""
    nominal, protocol = experiment.nominal, experiment.protocol
    device = _keeping(experiment.device, _ON_DEVICE, on)
    return replace(
        experiment,
        device=device if "chi" in on else replace(device, chi=nominal.device.chi),
        noise=_keeping(experiment.noise, _ON_NOISE, on),
        calibration=_keeping(experiment.calibration, _ON_CALIBRATION, on),
        variation=_keeping(experiment.variation, _ON_VARIATION, on),
        drift=_keeping(experiment.drift, _ON_DRIFT, on),
        compile_for=replace(nominal, device=_keeping(nominal.device, _ON_DEVICE, on)),
        protocol=protocol if "loss" in on else replace(protocol, closure_loss=0.0),
    )


def compile_with_only(experiment: Experiment, on: Collection[str]) -> tuple[Compiled, Experiment]:
    """The pulses, and the experiment in which to score them."""
    variant = with_only(experiment, on)
    compiled = compile_experiment(variant)
    efficiency = experiment.nominal.noise.homodyne_efficiency
    if "homodyne_efficiency" not in on and 0 < efficiency < 1:
        gain = 1 / math.sqrt(efficiency)
        cases = tuple(
            replace(case, root=_scale_thresholds(case.root, gain)) for case in compiled.cases
        )
        compiled = replace(compiled, cases=cases)
    return compiled, variant


def _scale_thresholds(node: Node, gain: float) -> Node:
    """The tree with its thresholds moved to where a better detector puts the readings."""
    if node.readout is None:
        return node
    readout = replace(
        node.readout,
        thresholds=tuple(gain * threshold for threshold in node.readout.thresholds),
        outcomes=tuple(
            Outcome(o.labels, _scale_thresholds(o.node, gain)) for o in node.readout.outcomes
        ),
    )
    return replace(node, readout=readout)


class StageVariants:
    """`names` are the stages that hold a pulse, in the order in which they are first played."""

    def __init__(self, compiled: Compiled, experiment: Experiment) -> None:
        self._noisy, self._environment = as_played(
            compiled, experiment.calibration, Environment(experiment.device, experiment.noise)
        )
        self._noiseless, self._experiment = compile_with_only(experiment, _KEPT_IN_EVERY_STAGE)
        routes = [path for case in compiled.cases for path in paths(case.root)]
        steps = [
            step for path in sorted(routes, key=lambda p: -len(p.steps)) for step in path.steps
        ]
        # A bare rotation may be played early, on behalf of a later stage.
        steps.sort(key=lambda step: all(isinstance(pulse, Rotate) for pulse in step.pulses))
        played = (step.stage for step in steps if not all(map(added_qubits, step.pulses)))
        self.names = list(dict.fromkeys(played))

    def score(self, noisy: Collection[str]) -> Score:
        """With every cause on in these stages alone."""
        cases = tuple(
            replace(case, root=_mix_stages(case.root, noiseless.root, noisy))
            for case, noiseless in zip(self._noisy.cases, self._noiseless.cases, strict=True)
        )
        by_stage: dict[str, Environment] = dict.fromkeys(noisy, self._environment)
        return score_channel(replace(self._noisy, cases=cases), self._experiment, by_stage)


def _mix_stages(noisy: Node, noiseless: Node, stages: Collection[str]) -> Node:
    steps = noisy.steps
    # A step that only corrects for the loss has no noiseless counterpart.
    if len(noiseless.steps) == len(steps):
        pairs = zip(steps, noiseless.steps, strict=True)
        steps = tuple(own if own.stage in stages else other for own, other in pairs)
    if noisy.readout is None or noiseless.readout is None:
        return replace(noisy, steps=steps)
    outcomes = tuple(
        Outcome(own.labels, _mix_stages(own.node, other.node, stages))
        for own, other in zip(noisy.readout.outcomes, noiseless.readout.outcomes, strict=True)
    )
    chosen = noisy.readout if noisy.readout.pointer.stage in stages else noiseless.readout
    readout = Readout(chosen.pointer, chosen.phase, chosen.thresholds, outcomes)
    return replace(noisy, steps=steps, readout=readout)


@dataclass(frozen=True, eq=False)
class Budget(Tabulated):
    """Shares of the entanglement infidelity `total`.

    `by_cause`, `cross_terms` and `unexplained` add up to it, and so do `by_stage`,
    `cross_terms_by_stage` and `unexplained_by_stage`. `numerical_error` bounds the error of any
    one of the runs.

    Examples:
        >>> config = {"code": [2, 2], "experiment": "encode", "noise": {"loss": 1e-3}}
        >>> shares: gpg.Budget = gpg.budget(config)
        >>> list(shares.by_stage)
        ['encode', 'noiseless']
    """

    total: float
    by_cause: dict[str, float]
    cross_terms: dict[str, float]
    unexplained: float
    by_stage: dict[str, float]
    cross_terms_by_stage: dict[str, float]
    unexplained_by_stage: float
    leakage: float
    transfer_matrix: Real
    confusion: Confusion | None
    numerical_error: float
    version: str
    config: dict[str, Any]


def _with_fixed_gates(experiment: Experiment, pointers: bool = True) -> Experiment:
    """Left to itself, the compiler would choose other gates once Kerr is switched off."""
    free = {name: one.value for name, one in choices_of(experiment).items() if not one.pinned}
    kept = {name: x for name, x in free.items() if pointers or not isinstance(x, Pointer)}
    return with_parameters(experiment, kept)


def _with_causes(experiment: Experiment, on: frozenset[str]) -> Score:
    return score(*compile_with_only(experiment, on))


def _converged(experiment: Experiment) -> Experiment:
    if experiment.protocol.j_measurement != "trotter":
        return experiment
    rounds = max(_CONVERGED_ROUNDS, experiment.protocol.trotter_rounds or 0)
    return replace(experiment, protocol=replace(experiment.protocol, trotter_rounds=rounds))


def _gates_alone(experiment: Experiment) -> Score:
    """Without noise, and with pointers as large as the compiler then makes them."""
    ideal = with_only(_converged(_with_fixed_gates(experiment, pointers=False)), ())
    free = replace(ideal.protocol, weight_pointer=None, j_pointer=None, readout_pointer=None)
    ideal = replace(ideal, protocol=free, compile_for=replace(ideal.nominal, noise=Noise()))
    return score(compile_experiment(ideal), ideal)


def _beyond_pulses(experiment: Experiment) -> dict[str, float]:
    """What no recovery can undo, and what only a better decoder than ours could."""
    if (optimal := optimal_fidelity(experiment)) is None or optimal == 1:
        return {}
    return {"uncorrectable": 1 - optimal, "decoding": optimal - decoded_fidelity(experiment)}


def _groups(cause: str, present: list[str]) -> tuple[frozenset[str], frozenset[str]]:
    """The two sets of causes whose difference in infidelity is this cause's share."""
    # Pulse times only prolong the other causes, and some causes act through another.
    beside = present if cause == PULSE_TIMES else _ACTS_THROUGH.get(cause, [])
    without = frozenset(beside).intersection(present) - {cause}
    return without | {cause}, without


def budget(config: Config, warn: Callable[[str], None] = note) -> Budget:
    experiment = _with_fixed_gates(config.experiment)
    compiled = compile_experiment(experiment)
    stages = StageVariants(compiled, experiment)
    present = present_causes(experiment)
    measures = any(case.root.readout for case in compiled.cases)
    none: frozenset[str] = frozenset()
    groups = {cause: _groups(cause, present) for cause in present}
    # An error whose mean is 0 does not interfere with another, but a list's mean need not be.
    listed = [
        f"variation.{name}"
        for name, spread in vars(experiment.variation).items()
        if (spread.data or spread.ancilla) and name not in NOISE_TERMS
    ]
    pairs = list(combinations([cause for cause in present if cause in (*COHERENT, *listed)], 2))
    steady = frozenset(present).difference(_AVERAGED)

    sets = [none, steady, *(on for both in groups.values() for on in both), *map(frozenset, pairs)]
    runs: dict[object, Callable[[], Score]] = {
        on: partial(_with_causes, experiment, on) for on in sorted(sets, key=len)
    }
    if measures:
        runs["synthesis"] = partial(_gates_alone, experiment)
    if measures and _converged(experiment) != experiment:
        runs["converged"] = partial(_with_causes, _converged(experiment), none)
    runs["stage", NOISELESS] = partial(stages.score, ())
    runs |= {("stage", name): partial(stages.score, (name,)) for name in stages.names}
    names = [PREPARATION] * bool(experiment.noise.preparation_error) + stages.names
    if PREPARATION in names:
        flipped = frozenset((*_KEPT_IN_EVERY_STAGE, "preparation_error"))
        runs["stage", PREPARATION] = partial(_with_causes, experiment, flipped)
    # Of what is switched stage by stage, only the calibration errors interfere.
    interfering = stages.names if experiment.calibration != Calibration() else []
    stage_pairs = list(combinations(interfering, 2))
    runs |= {("stage", *pair): partial(stages.score, pair) for pair in stage_pairs}
    # The slowest run goes last.
    runs.pop(frozenset(present), None)
    runs[frozenset(present)] = partial(score, compiled, experiment)

    with stage("runs", len(runs)) as progress:
        scores = dict(zip(runs, call_all(list(runs.values()), progress), strict=True))
    infidelity = {key: 1 - result.entanglement_fidelity for key, result in scores.items()}

    by_cause = {
        cause: infidelity[on] - infidelity[without] for cause, (on, without) in groups.items()
    }
    converged = infidelity.get("converged", infidelity[none])
    if "converged" in infidelity:
        by_cause["trotter_splitting"] = infidelity[none] - converged
    if measures:
        by_cause["misreading"] = converged - infidelity["synthesis"]
    by_cause |= (beyond_pulses := _beyond_pulses(experiment))
    by_cause["synthesis"] = infidelity.get("synthesis", converged) - sum(beyond_pulses.values())
    cross_terms = {
        f"{a} × {b}": infidelity[frozenset((a, b))] - infidelity[none] - by_cause[a] - by_cause[b]
        for a, b in pairs
    }
    noiseless = infidelity["stage", NOISELESS]
    by_stage = {name: infidelity["stage", name] - noiseless for name in names}
    by_stage[NOISELESS] = noiseless
    if steady != frozenset(present):
        by_stage[IN_ALL_STAGES] = infidelity[frozenset(present)] - infidelity[steady]
    between_stages = {
        f"{a} × {b}": infidelity["stage", a, b] - noiseless - by_stage[a] - by_stage[b]
        for a, b in stage_pairs
    }
    whole, total = scores[frozenset(present)], infidelity[frozenset(present)]
    for message in score_warnings(config.experiment, whole):
        warn(message)
    return Budget(
        total=total,
        by_cause=by_cause,
        cross_terms=cross_terms,
        unexplained=total - sum(by_cause.values()) - sum(cross_terms.values()),
        by_stage=by_stage,
        cross_terms_by_stage=between_stages,
        unexplained_by_stage=total - sum(by_stage.values()) - sum(between_stages.values()),
        leakage=whole.leakage,
        transfer_matrix=whole.transfer_matrix,
        confusion=syndrome_confusion(compiled, experiment),
        numerical_error=max(result.numerical_error for result in scores.values()),
        **config.stamp,
    )


@dataclass(frozen=True)
class Breakdown:
    """Three kinds of rows that together add up to the total."""

    parts: Rows
    cross_terms: Rows
    remainder: Rows

    @property
    def rows(self) -> Rows:
        return self.parts + self.cross_terms + self.remainder


def breakdowns(budget: Budget) -> dict[str, Breakdown]:
    """Causes from the largest down, and stages in the order in which they are played."""
    return {
        "cause": Breakdown(
            _largest_first(budget.by_cause),
            _abridged(budget.cross_terms),
            [("unexplained", budget.unexplained)],
        ),
        "stage": Breakdown(
            list(budget.by_stage.items()),
            _abridged(budget.cross_terms_by_stage),
            [("unexplained", budget.unexplained_by_stage)],
        ),
    }


def _largest_first(shares: dict[str, float]) -> Rows:
    return sorted(shares.items(), key=lambda share: -abs(share[1]))


def _abridged(cross_terms: dict[str, float]) -> Rows:
    rows = [(name.replace("calibration.", "cal."), x) for name, x in _largest_first(cross_terms)]
    shown, rest = rows[:_CROSS_TERMS_SHOWN], rows[_CROSS_TERMS_SHOWN:]
    if len(rest) < 2:
        return rows
    return [*shown, (f"{len(rest)} other cross terms", sum(value for _, value in rest))]


def pauli_labels(size: int) -> list[str]:
    """I, X, Y, Z for one qubit, and their products for two, with the data register first."""
    return ["".join(letters) for letters in product("IXYZ", repeat=1 if size == 4 else 2)]


def syndrome_label(syndrome: tuple[float, int]) -> str:
    j, w = syndrome
    return f"({j:g}, {w})" if j % 1 == 0 else f"({2 * j:g}/2, {w})"
