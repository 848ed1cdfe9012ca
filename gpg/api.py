"""The Python entry points. Each takes a path, or a mapping with the keys of the file."""

import json
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, SupportsFloat

import numpy as np

from gpg.arrays import Complex
from gpg.config.arguments import Times, read_argument
from gpg.config.assumptions import assumption_warnings
from gpg.config.document import Origin, Source, plain
from gpg.config.fields import Number
from gpg.config.load import Config, load_config
from gpg.config.schedule import LoadedSchedule, read_schedule
from gpg.config.schedule_warnings import schedule_warnings
from gpg.config.schedule_writing import schedule_mapping
from gpg.config.score_warnings import score_warnings
from gpg.config.text import user_path
from gpg.config.units import parse_option
from gpg.engines.tree.play import play_schedule
from gpg.engines.tree.trace import trace
from gpg.errors import InputError
from gpg.model.program import Schedule
from gpg.progress import showing
from gpg.protocol.score import score
from gpg.results import SYSTEM_ATTRIBUTE, PlayResult, RunResult, trace_dataset
from gpg.studies.baselines import optimal_fidelity
from gpg.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from qutip import Qobj
    from xarray import Dataset

    from gpg.studies.budget import Budget
    from gpg.studies.derive import Derivation
    from gpg.studies.design import Design
    from gpg.studies.export import Exported
    from gpg.studies.require import Requirement
    from gpg.studies.tune import Tuning

Folder = str | os.PathLike[str]
# As a share of a state.
_NOTICEABLE = 1e-2
# The error of a schedule's mean over drift and variation that draws a warning.
_UNCERTAIN_MEAN = 1e-3


def run(config: Source, *, progress: bool | None = None) -> RunResult:
    r"""Compiles one experiment into pulses, plays every path and scores the outcome.

    $$F_e = \frac{1}{d^2} \operatorname{Tr}\left(R_\text{ideal}^T R\right)$$

    $R$ is the Pauli transfer matrix of the logical channel, summed over all outcomes.

    Args:
        config: A path, or a mapping with the keys of a [config](config.md).
        progress: Whether to show progress. By default, once the work lasts.

    Examples:
        >>> result = gpg.run({"code": [2, 2], "noise": {"loss": 1e-4}})
        >>> print(round(result.entanglement_fidelity, 2), result.transfer_matrix.shape)
        1.0 (4, 4)
    """
    with showing(progress):
        return run_checked(load_config(config))


def run_checked(config: Config) -> RunResult:
    from gpg.protocol.compile import compile_experiment  # `play` needs no compiler.

    with config.locating():
        scored = score(compile_experiment(config.experiment), config.experiment)
    found = assumption_warnings(config) + score_warnings(config.experiment, scored)
    bound = optimal_fidelity(config.experiment)
    return RunResult(**vars(scored), warnings=found, optimal_fidelity=bound, **config.stamp)


def play(
    schedule: Source | Schedule, *, times: object = None, progress: bool | None = None
) -> PlayResult:
    r"""Simulates a schedule of pulses.

    $$\dot\rho = -i[H(t), \rho] + \sum_L \mathcal{D}[L]\rho$$

    The [model](model.md) has the terms.

    Args:
        schedule: A path, a `Schedule`, or a mapping with the keys of a schedule file.
        times: When to trace the mean values: a list of times in any order, or a whole number of
            them, evenly spaced from start to end. Where the schedule has units, a bare time is in
            seconds.
        progress: Whether to show progress. By default, once the work lasts.

    Examples:
        >>> pulses = [gpg.Displace(2), gpg.Wait(1)]
        >>> schedule = {"qubits": 1, "initial": [1, 0], "noise": {"loss": 1}, "pulses": pulses}
        >>> print(gpg.play(schedule, times=[0, 0.5, 1]).trace.photons.values.round(4))
        [4.     2.4261 1.4715]
    """
    loaded = read_schedule(schedule, warn=_warn)
    for message in schedule_warnings(loaded, isinstance(schedule, str | os.PathLike)):
        _warn(message)
    with showing(progress):
        played = play_checked(loaded, times)
    for message in averaging_warnings(played):
        _warn(message)
    return played


def play_checked(loaded: LoadedSchedule, times: object, key: str = "times") -> PlayResult:
    """`key` is the name by which the user knows the times."""
    schedule, has_units = loaded.schedule, loaded.has_units
    unit, traced = "s" if has_units else "", None
    if times is not None:
        duration = sum(pulse.duration for pulse in schedule.pulses)
        times = read_argument(key, times, Times(has_units, duration))
    with loaded.locating():
        played = play_schedule(schedule)
        if isinstance(times, list):
            traced = trace_dataset(trace(schedule, times, played.probability), times, unit)
    stamp: dict[str, Any] = {"version": __version__, "schedule": schedule_mapping(schedule)}
    return PlayResult(**vars(played), **stamp, trace=traced, time_unit=unit)


def averaging_warnings(played: PlayResult) -> list[str]:
    if played.averaging_error <= max(played.schedule.get("tolerance", 0), _UNCERTAIN_MEAN):
        return []
    causes = []
    if "drift" in played.schedule:
        causes.append("a drift that turns the state many times over is hard to average")
    if "variation" in played.schedule:
        causes.append(
            "standard deviations in variation are expanded to fourth order, so list the qubits or "
            "lower them"
        )
    error = played.averaging_error
    return [f"the mean over drift and variation is uncertain by {error:.1e}: {'; '.join(causes)}"]


def show(config: Source, *, progress: bool | None = None) -> "dict[str, Figure]":
    """Draws an experiment's likeliest path, as `gpgsim show` does.

    Args:
        config: A path, or a mapping with the keys of a [config](config.md).
        progress: Whether to show progress. By default, once the work lasts.

    Returns:
        Matplotlib figures by name: `timeline`, and `phase-space` and `homodyne` where they apply.

    Examples:
        >>> list(gpg.show({"code": [2, 2], "experiment": "encode"}))
        ['timeline', 'phase-space']
    """
    from gpg.plots.likeliest_path import path_figures
    from gpg.plots.style import finished
    from gpg.studies.likeliest_path import likeliest_path

    loaded = _load_and_warn(config)
    with showing(progress), loaded.locating():
        return finished(path_figures(likeliest_path(loaded.experiment), loaded.has_units))


def plot(result: "PlayResult | Budget | Design | Dataset | Qobj") -> "dict[str, Figure]":
    r"""Draws a result, and writes no file.

    | given | figures |
    |---|---|
    | a `PlayResult`, or its `trace` | `trace` |
    | a state of the mode, as a `qutip.Qobj` | `wigner` |
    | a `Budget` | `budget`, and `channel` unless one state is prepared |
    | a `Design` | `design` |
    | the Dataset of `sweep` | those that the sweep writes |

    The Wigner function is
    $W(\alpha) = \frac{2}{\pi} \operatorname{Tr}[\rho D(\alpha) e^{i\pi a^\dagger a} D(-\alpha)]$.

    Returns:
        Matplotlib figures by name. A notebook shows each, and `savefig` writes it.

    Examples:
        >>> played = gpg.play({"qubits": 1, "initial": [1, 0], "pulses": [gpg.Displace(1)]})
        >>> figure = gpg.plot(played.mode_state())["wigner"]
        >>> figure.savefig("wigner.pdf")
    """
    from xarray import Dataset

    from gpg.plots.budget import budget_figures
    from gpg.plots.design import design_figures
    from gpg.plots.style import finished
    from gpg.plots.sweep import sweep_figures
    from gpg.plots.trace import play_figures
    from gpg.studies.budget import Budget
    from gpg.studies.design import Design

    if isinstance(result, PlayResult):
        if result.trace is None:
            raise InputError("plot: this result has no trace. Play it with `times`")
        return finished(play_figures(result.trace, None, result.schedule, bool(result.time_unit)))
    if isinstance(result, Budget):
        return finished(budget_figures(result))
    if isinstance(result, Design):
        return finished(design_figures(result))
    if isinstance(result, Dataset):
        if "entanglement_fidelity" in result or "excitation" in result:
            return finished(sweep_figures(result))
        if {"photons", "amplitude", "jx", "jy", "jz"} <= set(result) and "time" in result.dims:
            return finished(play_figures(result, None))
    elif hasattr(result, "isket") and (density := _mode_density(result)) is not None:
        return finished(play_figures(None, density))
    raise InputError(
        "plot: expected the result of play, budget, design or sweep, or a Qobj that is a state of "
        f"the mode alone, not this {type(result).__name__}"
    )


def _mode_density(state: "Qobj") -> Complex | None:
    """The density matrix in Fock states, or None if this is no state of one mode."""
    if (system := getattr(state, SYSTEM_ATTRIBUTE, None)) == "spins":
        raise InputError(
            "plot: this Qobj is a state of the spins, and the Wigner function is that of the "
            "mode. Plot the result's mode_state(), or give this to qutip.spin_wigner"
        )
    operator = state.proj() if state.isket else state
    if len(state.dims[0]) > 1 or not (operator.isoper and operator.isherm):
        return None
    density: Complex = operator.full()
    weights = np.linalg.eigvalsh(density)
    if weights[-1] <= 0 or weights[0] < -_NOTICEABLE * weights[-1]:
        return None
    if system is None and (last := density[-1, -1].real / weights.sum()) > _NOTICEABLE:
        _warn(
            f"plot: this Qobj is drawn as a state of the mode, but its last level holds "
            f"{last:.1%}, so it may be a state of spins, or cut off"
        )
    return density


def sweep(
    config: Source,
    out: Folder | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> "Dataset":
    """Runs every point of the config's [sweep](sweeps.md).

    Args:
        config: A path, or a mapping with the keys of a [config](config.md) or of a schedule.
        out: A folder in which to store, resume and plot the points.
        jobs: The number of local worker processes. By default by cores and memory.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        progress: Whether to show progress. By default, once the work lasts.

    Returns:
        The figures of `run` or of `play`, with a dimension for each swept key.

    Examples:
        >>> config = {"code": [2, 2], "experiment": "encode", "sweep": {"noise.loss": [0, 1e-3]}}
        >>> dict(gpg.sweep(config, jobs=1).entanglement_fidelity.sizes)
        {'noise.loss': 2}
    """
    from gpg.config.schedule_sweep import load_swept
    from gpg.plots.sweep import plot_sweep
    from gpg.studies.sweep.results import failures
    from gpg.studies.sweep.run import run_sweep

    loaded = load_swept(config)
    out = None if out is None else user_path(out)
    with showing(progress):
        results = run_sweep(loaded, out, jobs=jobs, scheduler=scheduler, warn=_warn)
        if out is not None:
            plot_sweep(results, out)
    if failed := failures(results):
        _warn(f"{len(failed)} of {results['point'].size} points failed; the first: {failed[0]}")
    return results


def derive(config: Source) -> "Derivation":
    r"""The keys that a config's [`platform`](platforms.md) implies. It simulates nothing.

    For two-level emitters, for example,

    $$\chi = 2 g^2 / \Delta, \qquad n_\text{crit} = \Delta^2 / 4 g^2$$

    Args:
        config: A path, or a mapping with the keys of a [config](config.md).

    Examples:
        >>> sheet = {"kind": "two_level", "g": "25 kHz", "detuning": "2.5 MHz"}
        >>> derivation = gpg.derive({"code": [2, 2], "platform": sheet})
        >>> print(round(derivation.device["chi"] / (2 * np.pi)), round(derivation.critical_photons))
        500 2500
    """
    from gpg.studies import derive as study

    return study.derive(load_config(config))


def require(
    config: Source, *, fidelity: SupportsFloat | str, vary: str, progress: bool | None = None
) -> "Requirement":
    """The value $x$ of one key at which the entanglement fidelity meets a target.

    $$F_e(x) = F$$

    Args:
        config: A path, or a mapping with the keys of a [config](config.md).
        fidelity: $F$, such as `0.99` or `"99%"`.
        vary: The dotted key. Its value is given in the config's units.
        progress: Whether to show progress. By default, once the work lasts.

    Examples:
        >>> config = {"code": [2, 2], "experiment": "encode"}
        >>> gpg.require(config, fidelity=0.999, vary="noise.loss").bound
        'at most'
    """
    from gpg.studies.require import find_requirement

    with showing(progress):
        loaded = _load_and_warn(config)
        return find_requirement(loaded, plain(fidelity, Origin("fidelity")), vary, warn=_warn)


def budget(config: Source, *, progress: bool | None = None) -> "Budget":
    r"""Says what removing each cause would gain, and splits the infidelity by cause and by stage.

    $$1 - F_e = \sum_c \epsilon_c + \sum_{c < c'} \epsilon_{cc'} + \text{unexplained}$$

    The [budget's page](budget.md) defines `gain_by_cause` and the shares. After Ctrl-C the result
    has the rows that are known, and `interrupted` is set.

    Args:
        config: A path, or a mapping with the keys of a [config](config.md).
        progress: Whether to show progress. By default, once the work lasts.

    Examples:
        >>> shares = gpg.budget({"code": [2, 2], "experiment": "encode", "noise": {"loss": 1e-4}})
        >>> print(round(shares.by_cause["loss"] / shares.total, 3))
        1.0
    """
    from gpg.studies import budget as study

    loaded = _load_and_warn(config)
    with showing(progress), loaded.locating():
        return study.budget(loaded, _warn)


def tune(
    config: Source,
    out: Folder | None = None,
    *,
    seconds: SupportsFloat | str | timedelta = 300,
    progress: bool | None = None,
) -> "Tuning":
    """[Optimises the pulses](tuning.md) for the entanglement fidelity on this device.

    Args:
        config: A path, or a mapping with the keys of a [config](config.md).
        out: A folder for `tuned.yaml` and the report.
        seconds: The time allowed. Ctrl-C returns the best so far, as `interrupted`.
        progress: Whether to show progress. By default, once the work lasts.

    Examples:
        >>> config = {"code": [2, 2], "experiment": "encode", "noise": {"loss": 1e-3}}
        >>> tuning = gpg.tune(config, seconds=1)
        >>> tuning.after.entanglement_fidelity >= tuning.before.entanglement_fidelity
        True
    """
    from gpg.studies import tune as study

    loaded, folder = _load_and_warn(config), None if out is None else user_path(out)
    limit = float(read_argument("seconds", seconds, Number("time", low=0)))
    with showing(progress), loaded.locating():
        return study.tune(loaded, folder, seconds=limit, warn=_warn)


def design(
    config: Source,
    out: Folder | None = None,
    *,
    vary: Mapping[str, object],
    seconds: SupportsFloat | str | timedelta = 600,
    runs: int | None = None,
    profiles: bool = True,
    progress: bool | None = None,
) -> "Design":
    """[Finds the values](design.md) of up to five keys that give the best entanglement fidelity.

    Args:
        config: A path, or a mapping with the keys of a [config](config.md).
        out: A folder for `designed.yaml` and the figure.
        vary: Each dotted key with its two bounds, as in `{"device.max_photons": (10, 100)}`.
        seconds: The most time to take. Ctrl-C returns the best so far, as `interrupted`.
        runs: The most points that the search tries. By default 15 for each key.
        profiles: Whether to follow each key through the optimum, which the figure needs.
        progress: Whether to show progress. By default, once the work lasts.

    Examples:
        >>> config = {"code": [2, 2], "experiment": "encode", "noise": {"dephasing": 1e-3}}
        >>> best = gpg.design(config, vary={"device.chi": (0.5, 2)}, runs=4)
        >>> best.after.entanglement_fidelity > best.before.entanglement_fidelity
        True
    """
    loaded, folder = _load_and_warn(config), None if out is None else user_path(out)
    limit = float(read_argument("seconds", seconds, Number("time", low=0)))
    runs = read_argument("runs", runs, Number(low=1, whole=True, unset="auto"))
    with showing(progress):
        return design_checked(loaded, vary, folder, limit, runs, _warn, profiles)[0]


def design_checked(
    config: Config,
    vary: object,
    out: Path | None,
    seconds: float,
    runs: int | None,
    warn: Callable[[str], None],
    profiles: bool = True,
) -> "tuple[Design, list[Path]]":
    """The result, and the figures that were written."""
    from gpg.plots.design import design_figures
    from gpg.plots.style import remove_stale, save_figures
    from gpg.studies import design as study

    with config.locating():
        result = study.design(
            config, vary, out, seconds=seconds, runs=runs, profiles=profiles, warn=warn
        )
    if out is None:
        return result, []
    written = save_figures(design_figures(result), out)
    remove_stale(["design"], out, written)
    return result, written


def export(
    config: Source | Schedule,
    out: Folder,
    *,
    state: object = None,
    sample_rate: SupportsFloat | str | None = None,
    format: str | None = None,
    progress: bool | None = None,
) -> "Exported":
    """[Writes the compiled pulses](export.md): a schedule for each path, and the program.

    Args:
        config: A path, or a mapping with the keys of a [config](config.md). Or a schedule.
        out: The folder to write to.
        state: The logical input: a name or two amplitudes. By default `"+"`.
        sample_rate: Also write waveforms at this many samples per unit of time (per second, with
            units), or at a rate like `"1 GHz"`. By default they follow a `device.clock`.
        format: Also write a controller's program: `"qblox"` or `"openqasm3"`.
        progress: Whether to show progress. By default, once the work lasts.

    Examples:
        >>> exported = gpg.export({"code": [2, 2], "experiment": "encode"}, "pulses", state="1")
        >>> print(gpg.play(exported.paths[0]).weight_probabilities[2].round(6))
        1.0
    """
    from gpg.studies import export as study
    from gpg.studies.export_schedule import load_to_export

    loaded = load_to_export(config, (), _warn)
    if state is not None and not isinstance(state, str):
        state = json.dumps(plain(state, Origin("state")))
    rate = plain(sample_rate, Origin("sample_rate"))
    if isinstance(rate, str):
        try:
            rate = parse_option(rate, "sample_rate", loaded.has_units)
        except InputError as error:
            raise InputError(f"sample_rate: {error}") from None
    elif rate is not None:
        rate = float(read_argument("sample_rate", rate, Number()))
    with showing(progress), loaded.locating():
        return study.export(
            loaded, user_path(out), state=state, sample_rate=rate, format=format, warn=_warn
        )


def _load_and_warn(source: Source) -> Config:
    config = load_config(source)
    for message in assumption_warnings(config):
        _warn(message)
    return config


def _warn(message: str) -> None:
    """Points at the caller's line, however deep in the package the warning arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gpg."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
