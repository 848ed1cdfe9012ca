"""Each row of a budget, as a difference of runs or a sum over sampled jumps.

A row whose runs have not been played is NaN.
"""

import math
from collections.abc import Callable, Collection, Hashable
from functools import partial
from itertools import combinations
from typing import TypeAlias

import numpy as np

from gpg.engines.tree.sampled import NAME as TRAJECTORIES
from gpg.gates.timing import playable
from gpg.model.device import TIME_KEYS, Calibration
from gpg.model.ensemble import ensemble
from gpg.model.program import paths
from gpg.model.pulses import REGISTERS, Displace, Homodyne, Pulse, Reset
from gpg.protocol.averaging import registers_of
from gpg.protocol.compile import compile_experiment
from gpg.protocol.confusion import Confusion, syndrome_confusion
from gpg.protocol.experiment import Experiment
from gpg.protocol.loop_choice import loops_of
from gpg.protocol.result import Score
from gpg.protocol.sampled import affordable_samples
from gpg.studies.budget import causes
from gpg.studies.budget.causes import AVERAGED, JUMPS, PULSE_TIMES, UNEQUAL_RATES, with_only
from gpg.studies.budget.jumps import (
    Jumps,
    Whole,
    damage_by,
    play_whole,
    sample_jumps,
    seconds_a_sample,
)
from gpg.studies.budget.result import BuildUp
from gpg.studies.budget.runs import Runs
from gpg.studies.budget.stages import (
    KEPT_IN_EVERY_STAGE,
    longest_route,
    reading_stages,
    score_in_stages,
    spans,
    stage_names,
    time_by_stage,
)

Causes: TypeAlias = frozenset[str]
Shares: TypeAlias = dict[str, float]
_NONE: Causes = frozenset()
_NOISELESS, _THIRD_LEVEL = "noiseless", "level_error"
# Qubits that start flipped do so before the first stage.
_PREPARATION = "preparation"
# A qubit's offsets, and a shot's, are the same in all stages.
_IN_ALL_STAGES = "variation and drift"
_TIMES_IN_BUILD_UP = 201
# The fewest samples where they give rows, and where they only divide a share that runs have given.
_SAMPLES_FOR_ROWS, _SAMPLES_TO_DIVIDE = 400, 250
# Samples that only divide a share aim at this part of the infidelity, and may take so many seconds.
_DIVIDING_TOLERANCE, _DIVIDING_SECONDS = 0.3, 20.0
# The time of the samples, and of instant pulses, against a noiseless run with the real pulses.
_WITH_SAMPLES, _WITH_INSTANT_PULSES = 3.0, 0.3
# The time of all the other runs, against that of a whole experiment that is sampled.
_AFTER_A_SAMPLED_RUN = 1.4
# Smooth loops are fitted anew without any of these, in the time of so many noiseless runs.
_IN_THE_FIT, _FITTING = frozenset({"kerr", "chi_prime", PULSE_TIMES}), 2.0
# The time of a mean over some of the offsets, whose runs the whole experiment has mostly played.
_FROM_THE_CACHE = 0.4
# A first run also loads the compiled loops, so later ones are quicker.
_ONCE_LOADED = 0.75
# The share of the noise's cost that is left with instant pulses, or in the syndrome's measurements.
_NOISE_WITH_INSTANT_PULSES, _IN_MEASUREMENTS = 0.1, 0.4


def _played_without_time(
    experiment: Experiment, on: Causes, key: str
) -> tuple[Score | None, Shares]:
    """The score, unless no pulse changes, and the share of its time that each stage loses."""
    shortened = causes.without_time(experiment, key)
    before, after = (time_by_stage(compile_experiment(e)) for e in (experiment, shortened))
    if before == after:
        return None, {}
    shrinking = {stage: 1 - after[stage] / time for stage, time in before.items()}
    return causes.score_with_only(shortened, on), shrinking


class Splits:
    """The ways to split an experiment's infidelity.

    `present` has all its causes, `steady` lacks drift and variation, and `quiet` also the jumps.
    """

    def __init__(self, experiment: Experiment, runs: Runs) -> None:
        self._given, self._runs = causes.on_two_levels(experiment), runs
        self._real = causes.with_fixed_gates(experiment)
        self._experiment = causes.on_two_levels(self._real)
        self._compiled = compile_experiment(self._real)
        self._in_order = causes.present_causes(self._experiment)
        self.present = frozenset(self._in_order)
        self.steady = self.present.difference(AVERAGED)
        self.quiet = self.steady.difference(JUMPS)
        self._beyond_pulses = causes.beyond_pulses(self._experiment)
        self._noiseless_seconds = self._noise_seconds = 0.0

    def _members(self, on: Causes) -> int:
        """About how many runs make the mean over drift and variation."""
        variant = with_only(self._experiment, on)
        return len(ensemble(variant.environment, registers_of(self._compiled), variant.calibration))

    @property
    def rough_cost(self) -> float:
        """The time of all the other runs over that of the whole, before any is played."""
        is_sampled = affordable_samples(self._compiled, self._experiment)
        return _AFTER_A_SAMPLED_RUN if is_sampled else len(self.present)

    def set_pace(self, quiet: float, whole: float) -> None:
        """Calibrates the forecasts, by the seconds that the `quiet` and the whole run took."""
        members = self._members(self.present)
        if self.is_sampled:
            self._noiseless_seconds = min(_ONCE_LOADED * quiet, whole / (members + _WITH_SAMPLES))
            self._noise_seconds = _WITH_SAMPLES * self._noiseless_seconds
        else:
            each = _ONCE_LOADED * whole / members
            self._noiseless_seconds = min(quiet, each)
            self._noise_seconds = each - self._noiseless_seconds

    def seconds(self, on: Causes, noisy_share: float = 1.0) -> float:
        """A run's expected time, if this share of its sequence has the noise."""
        jumps = self.present.intersection(JUMPS)
        noiseless = self._noiseless_seconds
        noise = self._noise_seconds * noisy_share * len(on & jumps) / max(len(jumps), 1)
        if PULSE_TIMES in self.present - on:
            noiseless, noise = _WITH_INSTANT_PULSES * noiseless, _NOISE_WITH_INSTANT_PULSES * noise
        members = self._members(on)
        fitting = self._fitting_seconds * bool(_IN_THE_FIT.intersection(self.present - on))
        return fitting + members * noiseless + noise * (1 if self.is_sampled else members)

    @property
    def _fitting_seconds(self) -> float:
        """The time to fit the loops for another device."""
        is_smooth = loops_of(self._experiment) == "smooth"
        return _FITTING * self._noiseless_seconds * is_smooth

    def _run(self, key: Hashable, play: Callable[[], Score], seconds: float) -> float:
        result = self._runs.result(key, play, seconds)
        return result.entanglement_fidelity if result else math.nan

    def fidelity(self, on: Causes) -> float:
        """The fidelity with only these causes, and without the third level."""
        if on == self.present:
            play = partial(play_whole, self._compiled, self._real, _SAMPLES_FOR_ROWS)
            return 1 - self.total if self._runs.result(on, play, 0.0) else math.nan
        return self._run(
            on, partial(causes.score_with_only, self._experiment, on), self.seconds(on)
        )

    @property
    def _played(self) -> Whole:
        played: Whole = self._runs.results[self.present]
        return played

    @property
    def whole(self) -> Score:
        return self._played.score

    @property
    def total(self) -> float:
        """The infidelity without the third level."""
        return 1 - self.whole.entanglement_fidelity - (self.whole.level_error or 0.0)

    @property
    def _third_level(self) -> Shares:
        return {} if (error := self.whole.level_error) is None else {_THIRD_LEVEL: error}

    @property
    def is_sampled(self) -> bool:
        """Whether the whole experiment was sampled, because density matrices are too slow."""
        return self.present in self._runs.results and TRAJECTORIES in self.whole.engines

    @property
    def jumps(self) -> Jumps | None:
        """The sampled jumps, at equal decay rates. Those that only split a share lack offsets."""
        compiled, experiment = self._compiled, self._experiment
        if self.present.isdisjoint(JUMPS) or compiled.ancilla_inputs is not None:
            return None
        on = self.present.difference(UNEQUAL_RATES) if self.is_sampled else self.steady
        if on == self.present and self._played.jumps:
            return self._played.jumps
        if self.is_sampled:
            tolerance, fewest = experiment.error_aimed_at(self.total), _SAMPLES_FOR_ROWS
            seconds = 1.5 * self.seconds(self.steady)
        else:
            tolerance = max(_DIVIDING_TOLERANCE * self.total, experiment.tolerance)
            joined = any("+" in name for name in stage_names(compiled))
            fewest = _SAMPLES_FOR_ROWS if joined else _SAMPLES_TO_DIVIDE
            if (seconds := 1 + fewest * seconds_a_sample(compiled)) > _DIVIDING_SECONDS:
                return None
        sample = partial(sample_jumps, compiled, with_only(experiment, on), tolerance, fewest)
        return self._runs.result("jumps", sample, seconds)

    def _sampled_fidelity(self, on: Causes) -> float:
        """The fidelity with only these causes' jumps, and every steady cause that is no jump."""
        noise = with_only(self._experiment, on).noise
        if (jumps := self.jumps) is not None and jumps.covers(noise):
            return jumps.fidelity(noise)
        return math.nan if self._runs.is_ordered("jumps") else self.fidelity(on | self.quiet)

    @property
    def _steady_fidelity(self) -> float:
        return (self._sampled_fidelity if self.is_sampled else self.fidelity)(self.steady)

    def _gain(self, before: float, after: float) -> float:
        """What the whole experiment gains if its fidelity grows by the factor after/before."""
        return (after - before) * ((1 - self.total) / before if before else 1.0)

    def _gain_without(self, cause: str) -> float:
        # The samples are those of equal qubits.
        is_unequal = self.present & {cause, f"variation.{cause}"} & set(UNEQUAL_RATES)
        if not self.is_sampled or is_unequal:
            return self.fidelity(self.present - {cause}) - (1 - self.total)
        if cause in AVERAGED:
            return self._gain_without_offset(cause)
        quiet, gain = self.quiet.union(causes.listed_causes(self._experiment)), 0.0
        if cause not in JUMPS:
            gain += self._gain(self.fidelity(quiet), self.fidelity(quiet - {cause}))
            gain += self._decay_avoided(quiet, quiet - {cause})
        if cause in (*JUMPS, "thermal_photons"):
            gain += self._gain(self._steady_fidelity, self._sampled_fidelity(self.steady - {cause}))
        return gain + (self._unclosed_loop_error if cause == "loss" else 0.0)

    def _decay_avoided(self, before: Causes, after: Causes) -> float:
        """The decay that is saved because pulses which compensate for less are shorter."""
        results, jumps = self._runs.results, self.jumps
        if not (jumps and before in results and after in results and results[before].duration):
            return math.nan if self._runs.is_ordered("jumps") else 0.0
        return float(jumps.damage.sum() * (1 - results[after].duration / results[before].duration))

    def _gain_without_offset(self, cause: str) -> float:
        """The gain without one drift or variation. Random offsets add without interfering."""
        offsets = self.present - self.steady - set(UNEQUAL_RATES)
        listed = self.quiet.union(causes.listed_causes(self._experiment))
        dearest = max(sorted(offsets), key=lambda offset: self._members(frozenset({offset})))
        before = self.quiet | offsets if cause in (dearest, *listed) else listed | {cause}
        tolerance = self._played.offsets_tolerance or self._experiment.error_aimed_at(self.total)

        def fidelity(on: Causes) -> float:
            play = partial(causes.score_offsets, self._compiled, self._experiment, on, tolerance)
            return self._run(("offsets", on), play, _FROM_THE_CACHE * self._noiseless_seconds)

        return self._gain(fidelity(before), fidelity(before - {cause}))

    @property
    def _unclosed_loop_error(self) -> float:
        """What loops that are closed for another loss rate cost even without a jump."""
        experiment = self._experiment
        closed_for = experiment.protocol.closure_loss
        closed_for = experiment.nominal.noise.loss if closed_for is None else closed_for
        if closed_for == experiment.noise.loss or (jumps := self.jumps) is None:
            return 0.0
        closed = self.fidelity(self.present.difference(JUMPS, UNEQUAL_RATES))
        return self._gain(jumps.fidelity_without_a_jump, closed)

    def _ideal_device_shares(self) -> Shares:
        """What is left with instant pulses and no cause at all."""
        shares, seconds, left = {}, self.seconds(_NONE), 1 - self.fidelity(_NONE)
        if self._plays(Homodyne):
            if (converged := causes.converged(self._experiment)) != self._experiment:
                play = partial(causes.score_with_only, converged, _NONE)
                shares["trotter_splitting"] = left - 1 + self._run("converged", play, seconds)
                left -= shares["trotter_splitting"]
            gates = 1 - self._run(
                "gates", partial(causes.score_gates_alone, self._experiment), seconds
            )
            shares["misreading"], left = left - gates, gates
        synthesis = left - sum(self._beyond_pulses.values())
        return shares | self._beyond_pulses | {"synthesis": synthesis}

    def gain_by_cause(self) -> Shares:
        gains = {c: self._gain_without(c) for c in self._in_order if c != PULSE_TIMES}
        if PULSE_TIMES in self.present:
            timed = self.fidelity(frozenset({PULSE_TIMES}))
            gains["timed_pulses"] = self.fidelity(_NONE) - timed
        return gains | self._third_level | self._ideal_device_shares()

    def gain_by_time(self) -> Shares:
        if PULSE_TIMES not in self.present:
            return {}
        has_feedback = self._experiment.nominal.device.feedback_time
        keys = causes.TIMES if has_feedback else TIME_KEYS
        return {key: self._gain_without_time(key) for key in keys}

    def _plays(self, kind: type[Pulse]) -> bool:
        every = (path for case in self._compiled.cases for path in paths(case.root))
        return any(isinstance(pulse, kind) for path in every for pulse in path.pulses)

    def _gain_without_time(self, key: str) -> float:
        """The gain without one of the times. A stage's sampled damage shrinks as its time does."""
        if not getattr(playable(self._experiment.nominal.device), key):
            return 0.0
        # Only a dephasing mode would make the compiler add resets that it has gone without.
        if key == "reset_time" and "mode_dephasing" not in self.present and not self._plays(Reset):
            return 0.0
        if key == "displacement_time" and not self._plays(Displace):
            return 0.0
        on = self.quiet if self.is_sampled else self.steady
        play = partial(_played_without_time, self._given, on, key)
        seconds = self.seconds(on, 0.5) + self._fitting_seconds * (key == "rotation_time")
        if (played := self._runs.result(key, play, seconds)) is None:
            return math.nan
        score, shrinking = played
        if score is None:
            return 0.0
        gain = self._gain(self.fidelity(on), score.entanglement_fidelity)
        if self.is_sampled and (jumps := self.jumps):
            damage = damage_by(jumps.stages, jumps.damage)
            gain += sum(share * shrinking[stage] for stage, share in damage.items())
        return math.nan if self.is_sampled and self._runs.is_ordered("jumps") else gain

    def _error_alone(self, cause: str) -> float:
        if cause == PULSE_TIMES and self.is_sampled:
            # Drift and variation add to the rest what they cost alone.
            offsets = sum(map(self._error_alone, sorted(self.present - self.steady)))
            return self.fidelity(self.steady - {cause}) - offsets - (1 - self.total)
        # Pulse times only prolong the other causes, and some causes act through another.
        beside = self.present if cause == PULSE_TIMES else causes.ACTS_THROUGH.get(cause, [])
        without = self.present.intersection(beside) - {cause}
        return self.fidelity(without) - self.fidelity(without | {cause})

    def by_cause(self) -> Shares:
        alone = {cause: self._error_alone(cause) for cause in self._in_order}
        if causes.PORT in alone:
            # A port needs time, so it goes off with the pulse times too.
            alone[PULSE_TIMES] -= alone[causes.PORT]
        return alone | self._third_level | self._ideal_device_shares()

    def cross_terms(self) -> Shares:
        coherent = (*causes.COHERENT, *causes.listed_causes(self._experiment))
        return {
            f"{a} × {b}": self.fidelity(_NONE)
            - self.fidelity(frozenset((a, b)))
            - self._error_alone(a)
            - self._error_alone(b)
            for a, b in combinations([c for c in self._in_order if c in coherent], 2)
        }

    def _added_in(self, stages: Collection[str], on: Causes) -> float:
        """The infidelity that these causes add in these stages alone."""
        return self._in_stages((), _NONE) - self._in_stages(stages, on)

    def _in_stages(self, stages: Collection[str], on: Causes) -> float:
        if not stages:
            return self.fidelity(self.present & KEPT_IN_EVERY_STAGE)
        play = partial(score_in_stages, self._experiment, on, stages)
        return self._run(
            (tuple(stages), on),
            play,
            self.seconds(on, len(stages) / len(stage_names(self._compiled))),
        )

    def _added_throughout(self, on: Collection[str]) -> float:
        kept = self.present & KEPT_IN_EVERY_STAGE
        return self.fidelity(kept) - self.fidelity(kept | self.present.intersection(on))

    def _stages_by_runs(self) -> Shares:
        """Each stage's share, from a run with noise in it alone. Samples split joined stages."""
        shares: Shares = {}
        for name in stage_names(self._compiled):
            parts = {name: self._added_in((name,), self.steady)}
            if "+" in name:
                parts = self._split_joined_stage(name, parts[name])
            for part, share in parts.items():
                shares[part] = shares.get(part, 0.0) + share
        return shares

    def _split_joined_stage(self, name: str, share: float) -> Shares:
        acting = self.quiet - KEPT_IN_EVERY_STAGE - {"preparation_error"}
        steady = self._added_in((name,), self.quiet) if acting else 0.0
        parts = dict.fromkeys(name.split("+"), 0.0)
        if not self.present.isdisjoint(JUMPS):
            if (jumps := self.jumps) is None:
                return {name: share}
            inside = jumps.steps == name
            damage = damage_by(jumps.stages[inside], jumps.damage[inside])
            if (whole := sum(damage.values())) <= 0:
                return {name: share}
            parts |= {stage: (share - steady) * x / whole for stage, x in damage.items()}
        last = name.rpartition("+")[2] if acting.issubset(causes.IN_READINGS) else name
        return parts | {last: parts.get(last, 0.0) + steady}

    def _stages_by_samples(self) -> Shares:
        names = (part for name in stage_names(self._compiled) for part in name.split("+"))
        jumps = self.jumps
        shares = dict.fromkeys(names, math.nan if self._runs.is_ordered("jumps") else 0.0)
        if jumps:
            shares |= damage_by(jumps.stages, jumps.damage)
        reading = set().union(*(reading_stages(case.root) for case in self._compiled.cases))
        undivided = {
            reading.pop() if len(reading) == 1 else "detector": causes.IN_READINGS,
            "warm mode": ["thermal_photons"],
            "calibration": causes.MISCALIBRATION,
        }
        for name, on in undivided.items():
            if not self.present.isdisjoint(on):
                shares[name] = shares.get(name, 0.0) + self._added_throughout(on)
        return shares

    def by_stage(self) -> Shares:
        shares = {}
        if "preparation_error" in self.present:
            shares[_PREPARATION] = self._added_throughout(["preparation_error"])
        shares |= self._stages_by_samples() if self.is_sampled else self._stages_by_runs()
        shares[_NOISELESS] = 1 - self._in_stages((), _NONE)
        if averaged := self.present - self.steady:
            shares[_IN_ALL_STAGES] = (
                sum(map(self._gain_without, sorted(averaged)))
                if self.is_sampled
                else self.fidelity(self.steady) - (1 - self.total)
            )
        return shares | self._third_level

    def cross_terms_by_stage(self) -> Shares:
        # Of what is switched stage by stage, only the calibration errors interfere.
        if self.is_sampled or self._experiment.calibration == Calibration():
            return {}
        added = partial(self._added_in, on=self.steady)
        pairs = combinations(stage_names(self._compiled), 2)
        return {f"{a} × {b}": added((a, b)) - added((a,)) - added((b,)) for a, b in pairs}

    def _scale_of_damage(self, jumps: Jumps) -> float:
        """The factor that makes the sampled damage add up to what the more precise runs give."""
        if self.is_sampled or (damage := float(jumps.damage.sum())) <= 0:
            return 1.0
        return (self.fidelity(self.quiet) - self.fidelity(self.steady)) / damage

    def by_register(self) -> Shares:
        registers = REGISTERS[: 1 + bool(self._compiled.ancilla_qubits)]
        shares = dict.fromkeys((*registers, "mode"), 0.0)
        if jumps := self.jumps:
            shares |= damage_by(jumps.registers, self._scale_of_damage(jumps) * jumps.damage)
        elif self._runs.is_ordered("jumps"):
            return {}
        elif not self.present.isdisjoint(JUMPS):
            before = self.fidelity(self.steady)
            shares["mode"] = self.fidelity(self.steady - {"loss", "mode_dephasing"}) - before
            for name in registers:
                play = partial(causes.score_without_decay, self._experiment, self.steady, name)
                shares[name] = self._run(name, play, self.seconds(self.steady)) - before
        return shares | {"other": 1 - self.whole.entanglement_fidelity - sum(shares.values())}

    def build_up(self, in_seconds: bool) -> BuildUp | None:
        """The infidelity against time, from the samples or else growing evenly in each stage."""
        route = longest_route(self._compiled)
        if not (stages := spans(route)):
            return None
        times = np.linspace(0, stages[-1].end, _TIMES_IN_BUILD_UP)
        if jumps := self.jumps:
            damage = self._scale_of_damage(jumps) * jumps.damage
            past = jumps.times <= times[:, None]
            curves = {
                str(c): past @ (damage * (jumps.causes == c)) for c in np.unique(jumps.causes)
            }
        else:
            shares, curve = self.by_stage(), 0 * times
            for name, share in shares.items():
                covered = [span for span in stages if span.stage in name.split("+")]
                elapsed = sum((times.clip(s.start, s.end) - s.start for s in covered), 0 * times)
                curve += share * elapsed / (elapsed[-1] or 1.0)
            curves = {"all stages": curve}
        if not np.isfinite(list(curves.values())).all():
            return None
        return BuildUp(times, curves, stages, in_seconds)

    def confusion(self) -> Confusion | None:
        play = partial(syndrome_confusion, self._compiled, self._experiment)
        reads = self._experiment.kind in ("protocol", "syndrome") and any(
            syndrome.j is not None for syndrome in self.whole.syndromes
        )
        return (
            self._runs.result("confusion", play, self.seconds(self.present, _IN_MEASUREMENTS))
            if reads
            else None
        )
