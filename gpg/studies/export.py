"""Pulses as files: a schedule for each path, the program, waveforms, and a controller's files."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpg.arrays import Complex
from gpg.config.controller import ControllerSection
from gpg.config.load import Config
from gpg.config.schedule import LoadedSchedule
from gpg.config.schedule_writing import (
    device_mapping,
    noise_mapping,
    pulse_mapping,
    schedule_mapping,
)
from gpg.config.score_warnings import poor_pulse_warnings
from gpg.config.states import pairs, parse_state
from gpg.config.text import quote
from gpg.config.units import frequency_text
from gpg.config.variation import listed_mapping
from gpg.config.write import write_yaml
from gpg.display import Tabulated
from gpg.errors import GpgError, InputError
from gpg.model.device import Calibration, Device, Environment, Noise, Variation
from gpg.model.program import Labels, Node, Step, paths
from gpg.model.pulses import Delete, Insert, Pulse, Reset
from gpg.progress import stage
from gpg.protocol.averaging import as_played
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Case, Compiled
from gpg.protocol.experiment import Experiment
from gpg.protocol.score import score
from gpg.studies.controllers.qblox import qblox_files
from gpg.studies.controllers.timeline import Timeline
from gpg.studies.export_folder import PATHS, PROGRAM, WAVEFORMS, replacing_export
from gpg.studies.export_schedule import as_tree, check_pulses, input_files
from gpg.studies.waveforms import check_sampling, sampling_warnings, write_waveform
from gpg.version import __version__

FORMAT_VERSION = 2
FORMATS = ("qblox", "openqasm3")


@dataclass(frozen=True)
class Exported(Tabulated):
    """The files written, and the `strangers`: other schedules that were in paths/ already.

    `controller` has the files of the `format` that was asked for.

    Examples:
        >>> files: gpg.Exported = gpg.export({"code": [2, 2], "experiment": "encode"}, "encode")
        >>> print(files.program.name, len(files.paths))
        program.yaml 1
    """

    paths: list[Path]
    program: Path
    waveforms: list[Path]
    strangers: list[Path]
    controller: list[Path] = field(default_factory=list)


class _Contents(NamedTuple):
    """What is exported: the trees, each path's schedule by name, and the program's last keys."""

    cases: Sequence[Case]
    device: Device
    qubits: tuple[int, int]
    schedules: dict[str, dict[str, Any]]
    provenance: dict[str, Any]


def export(
    source: Config | LoadedSchedule,
    out: Path,
    *,
    state: str | None = None,
    sample_rate: float | None = None,
    format: str | None = None,
    warn: Callable[[str], None],
) -> Exported:
    """Writes the schedules and the program, and with a `sample_rate` or a clock the waveforms.

    The schedules are what the device really plays, with its calibration errors. The program, the
    waveforms and the files of a `format` are what the controller asks for, without them.
    """
    if format is not None:
        _check_format(format, source)
    if isinstance(source, Config):
        contents = _contents_of_config(source, state, warn)
    else:
        if sample_rate is not None or source.schedule.device.clock:
            check_pulses(source, on_clock=format is not None)
        contents = _contents_of_schedule(source, state, warn)
    program, device = Program(contents.cases), contents.device
    if sample_rate is None and device.clock:
        sample_rate = float(f"{1 / device.clock:.12g}")
    if sample_rate is not None:
        check_sampling(program.segments.values(), sample_rate)
        for message in sampling_warnings(program.segments.values(), sample_rate, source.has_units):
            warn(message)
    for_controller: dict[str, str] = {}
    if format is not None:
        for_controller = _controller_files(format, contents, source)
        for message in _left_to_the_laboratory(program, device, isinstance(source, Config)):
            warn(message)
    head = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "time_unit": "s" if source.has_units else None,
        "sample_rate": sample_rate,
        "qubits": contents.qubits[0],
        "ancilla_qubits": contents.qubits[1],
    }
    schedules = {f"{PATHS}/{name}.yaml": one for name, one in contents.schedules.items()}
    inputs = [] if isinstance(source, Config) else input_files(source)
    with (
        replacing_export(out, inputs) as staging,
        stage("writing files", len(schedules)) as progress,
    ):
        write_yaml(staging / PROGRAM, head | program.mapping() | contents.provenance)
        for name, schedule in schedules.items():
            # In a comment, because other simulators may refuse a key that they do not know.
            write_yaml(staging / name, schedule, f"format_version: {FORMAT_VERSION}")
            progress.advance()
        for name, text in for_controller.items():
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text, encoding="utf-8")
        if sample_rate is not None:
            _write_waveforms(staging / WAVEFORMS, program, sample_rate, device)
        waveforms = [out / WAVEFORMS / file.name for file in sorted(staging.glob(f"{WAVEFORMS}/*"))]
    written = [out / name for name in schedules]
    strangers = sorted(set(out.glob(f"{PATHS}/*.yaml")) - set(written))
    return Exported(written, out / PROGRAM, waveforms, strangers, [out / x for x in for_controller])


def _contents_of_config(
    config: Config, state: str | None, warn: Callable[[str], None]
) -> _Contents:
    experiment = config.experiment
    compiled = compile_experiment(experiment)
    played = as_played(compiled, experiment.calibration, experiment.environment)
    files = list(path_files(*played, logical_inputs(compiled, state)))
    for message in _poor_in_closed_form(compiled, experiment):
        warn(message)
    listing = [
        {
            "file": f"{PATHS}/{file.name}.yaml",
            "labels": dict(file.labels),
            "j": file.j,
            "ideal_output": pairs(file.ideal),
        }
        for file in files
    ]
    return _Contents(
        compiled.cases,
        _programmed_device(experiment),
        (compiled.qubits, compiled.ancilla_qubits),
        {file.name: file.schedule for file in files},
        {"paths": listing, "config": config.resolved},
    )


def _contents_of_schedule(
    source: LoadedSchedule, state: str | None, warn: Callable[[str], None]
) -> _Contents:
    if state is not None:
        raise InputError("state: a schedule has its own `initial` state, and no logical input")
    schedule = source.schedule
    written = schedule_mapping(schedule)
    del written["format_version"]
    return _Contents(
        [Case("schedule", schedule.prior, as_tree(schedule, warn))],
        schedule.device,
        (schedule.qubits, schedule.ancilla_qubits),
        {"0": written},
        {"paths": [{"file": f"{PATHS}/0.yaml"}]},
    )


def _check_format(format: str, source: Config | LoadedSchedule) -> None:
    if format not in FORMATS:
        raise InputError(f"format: expected {' or '.join(FORMATS)}, not {quote(format)}")
    device = (
        source.experiment.nominal.device if isinstance(source, Config) else source.schedule.device
    )
    if not device.clock or not source.has_units:
        cause = "has no unit" if device.clock else "is not set"
        raise InputError(
            f"device.clock: {cause}, but the format {format} needs pulses on a controller's "
            "clock, such as 1 ns"
        )


def _controller_files(
    format: str, contents: _Contents, source: Config | LoadedSchedule
) -> dict[str, str]:
    first_paths = (next(paths(case.root)).pulses for case in contents.cases)
    inserted = max(sum(isinstance(pulse, Insert) for pulse in path) for path in first_paths)
    qubits = {"data": contents.qubits[0] + inserted, "ancilla": contents.qubits[1]}
    timeline = Timeline(contents.cases, contents.device, qubits, _controller(source, qubits))
    if format == "qblox":
        return qblox_files(timeline)
    # Importing its library takes a while.
    from gpg.studies.controllers.openqasm import openqasm_files

    return openqasm_files(timeline)


def _left_to_the_laboratory(program: "Program", device: Device, is_config: bool) -> Iterator[str]:
    """What the simulation assumes, but a controller's program does not bring about."""
    pulses = (pulse for segment in program.segments.values() for pulse in segment)
    if not device.reset_time and any(isinstance(pulse, Reset) for pulse in pulses):
        yield "device.reset_time is 0, so the controller's program raises no marker for a reset"
    # A config's detunings are errors of the device, whereas a schedule may choose them.
    for key, line in () if is_config else (("detuning", "cavity"), ("qubit_detuning", "qubit")):
        if detuning := getattr(device, key):
            yield (
                f"the controller's program does not apply device.{key}, so the carrier must lie "
                f"{frequency_text(abs(detuning), True)} {'below' if detuning > 0 else 'above'} the "
                f"{line}'s frequency, also in controller.carriers"
            )


def _controller(source: Config | LoadedSchedule, qubits: dict[str, int]) -> ControllerSection:
    """The section, with the carriers that it lacks estimated from a platform of transmons.

    Each qubit and the mode repel each other by g²/Δ. The mode's carrier is for Jz = 0.
    """
    controller = source.file.controller
    if not isinstance(source, Config) or not (source.model and source.file.platform):
        return controller
    if not (mode := source.file.platform.mode_frequency):
        return controller
    model = source.model
    estimates: dict[str, Any] = {
        name: [mode + x.detuning * (1 + x.participation) for x in model.register(name)[:count]]
        for name, count in qubits.items()
    }
    estimates["mode"] = mode + sum(x.chi / 2 - x.detuning * x.participation for x in model.qubits)
    lacking = {line: x for line, x in estimates.items() if not getattr(controller.carriers, line)}
    return controller.model_copy(
        update={"carriers": controller.carriers.model_copy(update=lacking)}
    )


def _write_waveforms(folder: Path, program: "Program", rate: float, device: Device) -> None:
    folder.mkdir()
    with stage("waveforms", len(program.waveforms)) as progress:
        for name, pulses in program.waveforms.items():
            write_waveform(folder / name, pulses, rate, device)
            progress.advance()


def _programmed_device(experiment: Experiment) -> Device:
    """The device, with the clock and the anharmonicity that its pulses were made for."""
    nominal = experiment.nominal.device
    return replace(experiment.device, clock=nominal.clock, anharmonicity=nominal.anharmonicity)


def _poor_in_closed_form(compiled: Compiled, experiment: Experiment) -> list[str]:
    """Only the closed form is about as quick as the export. What it cannot play is not judged.

    The loss stays on, because the pulses are made to close under it.
    """
    noise = experiment.noise
    quiet = replace(
        experiment,
        noise=Noise(loss=noise.loss, homodyne_efficiency=noise.homodyne_efficiency),
        variation=Variation(),
        drift=Calibration(),
        engine="closed_form",
    )
    with suppress(GpgError):
        return list(poor_pulse_warnings(quiet, score(compiled, quiet)))
    return []


def _is_error(pulse: Pulse) -> bool:
    return isinstance(pulse, Insert | Delete)


def _split_at_errors(step: Step) -> Iterator[Step]:
    """Separates errors from the gates around them, which share a step if no reset lies between."""
    runs = [tuple(run) for _, run in groupby(step.pulses, _is_error)]
    first, _, later = step.stage.partition("+")
    for index, run in enumerate(runs):
        if _is_error(run[0]):
            yield Step("+".join(sorted({type(pulse).__name__.lower() for pulse in run})), run)
        elif len(runs) == 1:
            yield step
        else:
            yield Step((later or first) if index else first, run)


class Program:
    """`segments` holds each distinct run of pulses once, and `cases` the trees that name them."""

    def __init__(self, cases: Sequence[Case]) -> None:
        # By the stage, the pulses, and the errors that happen just before them.
        self._names: dict[tuple[str, tuple[Pulse, ...], tuple[Pulse, ...]], str] = {}
        self._counts: Counter[str] = Counter()
        self.cases = [
            {"case": case.name, "prior": case.prior, **self._branch(case.root)} for case in cases
        ]

    @property
    def segments(self) -> dict[str, tuple[Pulse, ...]]:
        return {name: pulses for (_, pulses, _), name in self._names.items()}

    @property
    def waveforms(self) -> dict[str, tuple[Pulse, ...]]:
        """The segments that take time, each led by the errors that its first sample marks."""
        return {
            name: (*errors, *pulses)
            for (_, pulses, errors), name in self._names.items()
            if any(pulse.duration for pulse in pulses)
        }

    def mapping(self) -> dict[str, Any]:
        segments = {
            name: [pulse_mapping(pulse) for pulse in pulses]
            for name, pulses in self.segments.items()
        }
        return {"cases": self.cases, "segments": segments}

    def _play(self, steps: Iterable[Step]) -> list[str]:
        """The names of the steps' segments."""
        played: list[str] = []
        errors: tuple[Pulse, ...] = ()
        for step in (piece for whole in steps for piece in _split_at_errors(whole)):
            takes_time = any(pulse.duration for pulse in step.pulses)
            key = step.stage, step.pulses, errors * takes_time
            if key not in self._names:
                self._counts[step.stage] += 1
                self._names[key] = f"{step.stage}-{self._counts[step.stage]}"
            played.append(self._names[key])
            errors = () if takes_time else (*errors, *filter(_is_error, step.pulses))
        return played

    def _branch(self, node: Node) -> dict[str, Any]:
        if node.readout is None:
            return {"play": self._play(node.steps), "output": node.output}
        pointer = node.readout.pointer
        measured = Step(pointer.stage, (*pointer.pulses, node.readout.window()))
        played = self._play((*node.steps, measured))
        branches = [
            {
                "keep": pulse_mapping(window)["keep"],
                "labels": dict(outcome.labels),
                **self._branch(outcome.node),
            }
            for window, outcome in zip(node.readout.windows, node.readout.outcomes, strict=True)
        ]
        return {"play": played, "branches": branches}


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
    state = logical[0] if len(logical) == 1 else np.kron(*logical)
    state = state if played.gate is None else played.gate @ state
    routes = [(case, path) for case in played.cases for path in paths(case.root)]
    for index, (case, path) in enumerate(routes):
        schedule = dict(start)
        target = played.targets[path.end.target]
        basis = target.states if len(logical) == 1 else np.kron(target.states, target.states)
        ideal = basis @ state
        if played.ancilla_inputs is not None:
            schedule["output"] = "both"
        elif played.ancilla_qubits:
            schedule["output"] = path.end.output
        if case.prior != 1:
            schedule["prior"] = case.prior
        schedule["device"] = device_mapping(environment.device)
        schedule["noise"] = noise_mapping(environment.noise)
        data = played.qubits + sum(isinstance(pulse, Insert) for pulse in path.pulses)
        if lists := listed_mapping(environment.variation, data, played.ancilla_qubits):
            schedule["variation"] = lists
        schedule["pulses"] = [pulse_mapping(pulse) for pulse in path.pulses]
        words = [f"{index:0{len(str(len(routes) - 1))}}"]
        words += [case.name] if len(played.cases) > 1 else []
        words += [f"{label}{value:g}" for label, value in path.labels]
        yield PathFile("-".join(words).replace(" ", "_"), path.labels, schedule, target.j, ideal)
