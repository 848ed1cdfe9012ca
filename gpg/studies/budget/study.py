"""The error budget: the experiment is played again with its causes and stages switched."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

from gpg.arrays import Real
from gpg.config.load import Config
from gpg.model.device import Calibration, Environment
from gpg.progress import stage
from gpg.protocol.compile import compile_experiment
from gpg.protocol.confusion import Confusion, syndrome_confusion
from gpg.protocol.design import design_of, with_tables
from gpg.protocol.experiment import Experiment
from gpg.protocol.result import Score
from gpg.protocol.score import as_played, score
from gpg.studies.budget.causes import (
    COHERENT,
    PULSE_TIMES,
    compile_with_only,
    present_causes,
    with_only,
)
from gpg.studies.budget.stages import Stages

NOISELESS = "noiseless"
# Enough rounds for the splitting error to vanish beside any other.
_CONVERGED_ROUNDS = 15


@dataclass(frozen=True, eq=False)
class Budget:
    """Shares of the entanglement infidelity `total`.

    `by_cause`, `cross_terms` and `unexplained` add up to it, and so do `by_stage`,
    `cross_terms_by_stage` and `unexplained_by_stage`. `numerical_error` bounds the error of any
    one of the runs.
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
    design = design_of(experiment)
    kept = (name for name in design.tables if pointers or "pointer" not in name)
    return with_tables(experiment, {name: design.tables[name] for name in kept})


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
    ideal = replace(ideal, protocol=free, compile_for=Environment(ideal.nominal.device))
    return score(compile_experiment(ideal), ideal)


def _groups(cause: str, present: list[str]) -> tuple[frozenset[str], frozenset[str]]:
    """The two sets of causes whose difference in infidelity is this cause's share."""
    # Pulse times only prolong the other causes, and heating acts through the loss.
    beside = {PULSE_TIMES: present, "thermal_photons": ["loss"]}.get(cause, [])
    without = frozenset(beside).intersection(present) - {cause}
    return without | {cause}, without


def budget(config: Config) -> Budget:
    experiment = _with_fixed_gates(config.experiment)
    compiled = compile_experiment(experiment)
    stages = Stages(compiled, experiment)
    present = present_causes(experiment)
    measures = any(case.root.readout for case in compiled.cases)
    none: frozenset[str] = frozenset()
    groups = {cause: _groups(cause, present) for cause in present}
    pairs = list(combinations([cause for cause in present if cause in COHERENT], 2))

    sets = [none, *(on for both in groups.values() for on in both), *map(frozenset, pairs)]
    runs: dict[object, Callable[[], Score]] = {
        on: partial(_with_causes, experiment, on) for on in sets
    }
    runs[frozenset(present)] = partial(score, compiled, experiment)
    if measures:
        runs["synthesis"] = partial(_gates_alone, experiment)
    if measures and _converged(experiment) != experiment:
        runs["converged"] = partial(_with_causes, _converged(experiment), none)
    runs["stage", NOISELESS] = partial(stages.score, ())
    runs |= {("stage", name): partial(stages.score, (name,)) for name in stages.names}
    # Of what is switched stage by stage, only the calibration errors interfere.
    interfering = stages.names if experiment.calibration != Calibration() else []
    stage_pairs = list(combinations(interfering, 2))
    runs |= {("stage", *pair): partial(stages.score, pair) for pair in stage_pairs}

    scores = {}
    with stage("runs", len(runs)) as progress:
        for key, run in runs.items():
            scores[key] = run()
            progress.advance()
    lost = {key: 1 - result.entanglement_fidelity for key, result in scores.items()}

    by_cause = {cause: lost[on] - lost[without] for cause, (on, without) in groups.items()}
    converged = lost.get("converged", lost[none])
    if "converged" in lost:
        by_cause["trotter_splitting"] = lost[none] - converged
    if measures:
        by_cause["misreading"] = converged - lost["synthesis"]
    by_cause["synthesis"] = lost.get("synthesis", converged)
    cross_terms = {
        f"{a} × {b}": lost[frozenset((a, b))] - lost[none] - by_cause[a] - by_cause[b]
        for a, b in pairs
    }
    quiet = lost["stage", NOISELESS]
    by_stage = {name: lost["stage", name] - quiet for name in stages.names} | {NOISELESS: quiet}
    between_stages = {
        f"{a} × {b}": lost["stage", a, b] - quiet - by_stage[a] - by_stage[b]
        for a, b in stage_pairs
    }
    whole, total = scores[frozenset(present)], lost[frozenset(present)]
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
        confusion=syndrome_confusion(*as_played(compiled, experiment), experiment),
        numerical_error=max(result.numerical_error for result in scores.values()),
        **config.stamp,
    )
