"""The compiled pulses as files: a schedule for each path, the program, and sampled waveforms.

A manifest lists each exported file with its checksum. A file is only ever removed or replaced if
it is listed and unchanged.
"""

import cmath
import math
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpg.arrays import Complex, Real
from gpg.config.environment import listed_mapping
from gpg.config.load import Config
from gpg.config.schedule import device_mapping, noise_mapping, pulse_mapping
from gpg.config.states import pairs, parse_state
from gpg.config.waveform import DRIVES, SWITCHES, WAVEFORM_VERSION
from gpg.config.write import write_yaml
from gpg.display import Tabulated
from gpg.errors import InputError
from gpg.files import checksum, locked_folder, read_manifest, write_manifest
from gpg.model.device import Coupling, Environment
from gpg.model.envelopes import ENVELOPES
from gpg.model.program import Labels, Node, Step, paths
from gpg.model.pulses import Couple, Displace, Homodyne, Insert, Pulse, Reset, Rotate, Wait, names
from gpg.progress import stage
from gpg.protocol.averaging import as_played
from gpg.protocol.compile import compile_experiment
from gpg.protocol.compiled import Compiled

FORMAT_VERSION = 2
MANIFEST = "export.json"
PROGRAM = "program.yaml"
PATHS = "paths"
WAVEFORMS = "waveforms"


@dataclass(frozen=True)
class Exported(Tabulated):
    """The files written, and the `strangers`: other schedules that were in paths/ already.

    Examples:
        >>> files: gpg.Exported = gpg.export({"code": [2, 2], "experiment": "encode"}, "encode")
        >>> print(files.program.name, len(files.paths))
        program.yaml 1
    """

    paths: list[Path]
    program: Path
    waveforms: list[Path]
    strangers: list[Path]


def export(
    config: Config, out: Path, *, state: str | None = None, sample_rate: float | None = None
) -> Exported:
    """Writes the schedules and the program, and with a `sample_rate` the waveforms.

    The schedules are what the device really plays, with its calibration errors. The program and
    the waveforms are what the controller asks for, without them.
    """
    experiment = config.experiment
    compiled = compile_experiment(experiment)
    played = as_played(compiled, experiment.calibration, experiment.environment)
    files = list(path_files(*played, logical_inputs(compiled, state)))
    program = Program(compiled)
    if sample_rate is not None:
        check_sampling(program.segments.values(), sample_rate)
    listing = [
        {
            "file": f"{PATHS}/{file.name}.yaml",
            "labels": dict(file.labels),
            "j": file.j,
            "ideal_output": pairs(file.ideal),
        }
        for file in files
    ]
    head = {
        "format_version": FORMAT_VERSION,
        "version": config.stamp["version"],
        "time_unit": "s" if config.has_units else None,
        "sample_rate": sample_rate,
        "qubits": compiled.qubits,
        "ancilla_qubits": compiled.ancilla_qubits,
    }
    tail = {"paths": listing, "config": config.resolved}
    with replacing_export(out) as staging, stage("writing files", len(files)) as progress:
        write_yaml(staging / PROGRAM, head | program.mapping() | tail)
        for file in files:
            # In a comment, because other simulators may refuse a key that they do not know.
            comment = f"format_version: {FORMAT_VERSION}"
            write_yaml(staging / PATHS / f"{file.name}.yaml", file.schedule, comment)
            progress.advance()
        if sample_rate is not None:
            (staging / WAVEFORMS).mkdir()
            with stage("waveforms", len(program.segments)) as progress:
                for name, pulses in program.segments.items():
                    if any(pulse.duration for pulse in pulses):
                        stem = staging / WAVEFORMS / name
                        write_waveform(stem, pulses, sample_rate, experiment.device.coupling)
                    progress.advance()
        waveforms = [out / WAVEFORMS / file.name for file in sorted(staging.glob(f"{WAVEFORMS}/*"))]
    schedules = [out / PATHS / f"{file.name}.yaml" for file in files]
    strangers = sorted(set(out.glob(f"{PATHS}/*.yaml")) - set(schedules))
    return Exported(schedules, out / PROGRAM, waveforms, strangers)


class Program:
    """`segments` holds each distinct run of pulses once, and `cases` the trees that name them."""

    def __init__(self, compiled: Compiled) -> None:
        self._names: dict[tuple[str, tuple[Pulse, ...]], str] = {}
        self._counts: Counter[str] = Counter()
        self.cases = [
            {"case": case.name, "prior": case.prior, **self._branch(case.root)}
            for case in compiled.cases
        ]

    @property
    def segments(self) -> dict[str, tuple[Pulse, ...]]:
        return {name: pulses for (_, pulses), name in self._names.items()}

    def mapping(self) -> dict[str, Any]:
        segments = {
            name: [pulse_mapping(pulse) for pulse in pulses]
            for name, pulses in self.segments.items()
        }
        return {"cases": self.cases, "segments": segments}

    def _name(self, step: Step, *ending: Pulse) -> str:
        key = step.stage, (*step.pulses, *ending)
        if key not in self._names:
            self._counts[step.stage] += 1
            self._names[key] = f"{step.stage}-{self._counts[step.stage]}"
        return self._names[key]

    def _branch(self, node: Node) -> dict[str, Any]:
        played = [self._name(step) for step in node.steps if step.pulses]
        if node.readout is None:
            return {"play": played, "output": node.output}
        played.append(self._name(node.readout.pointer, Homodyne(node.readout.phase)))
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


@contextmanager
def replacing_export(out: Path) -> Iterator[Path]:
    """Yields an empty folder to write in, whose files then replace the export in `out`."""
    for folder in (out, out / PATHS, out / WAVEFORMS):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file, where the export needs a folder")
    with locked_folder(out, "export"):
        listed = read_manifest(out / MANIFEST)
        if listed is None:
            raise InputError(
                f"{out / MANIFEST}: is not an export's manifest; move it, or use another folder"
            )
        with tempfile.TemporaryDirectory(prefix=".export-", dir=out) as staging:
            yield Path(staging)
            _move_in(Path(staging), out, listed)


def _checksums(folder: Path) -> dict[str, str]:
    """Of the files in the places where an export writes."""
    files = [folder / PROGRAM, *folder.glob(f"{PATHS}/*"), *folder.glob(f"{WAVEFORMS}/*")]
    return {file.relative_to(folder).as_posix(): checksum(file) for file in files if file.is_file()}


def _move_in(staging: Path, out: Path, listed: set[tuple[str, str]]) -> None:
    new, present = _checksums(staging), _checksums(out)
    ours = listed | set(new.items())
    names = {name for name, _ in ours}
    for name in sorted(names & present.keys()):
        if (name, present[name]) not in ours:
            raise InputError(
                f"{out / name}: was edited, or not written by an export, and is in the way; "
                "move it, or use another folder"
            )
    # Listing old and new files together lets the next export clear up after an interrupted one.
    write_manifest(out / MANIFEST, ours)
    for name in names & present.keys():
        (out / name).unlink()
    for name in new:
        (out / name).parent.mkdir(exist_ok=True)
        (staging / name).replace(out / name)
    write_manifest(out / MANIFEST, set(new.items()))


# About 1 GB of CSV.
MAX_SAMPLES = 20_000_000
# An edge this close to the grid, in samples, is on it.
_ROUNDING = 1e-6


def check_sampling(segments: Iterable[Sequence[Pulse]], rate: float) -> None:
    """Refuses pulses that cannot be sampled at this rate."""
    if not 0 < rate < math.inf:
        raise InputError(f"sample rate: must be positive and finite, not {rate:g}")
    pulses = [pulse for segment in segments for pulse in segment]
    for kind, key in ((Displace, "displacement_time"), (Rotate, "rotation_time")):
        durations = [pulse.duration for pulse in pulses if isinstance(pulse, kind)]
        if durations and not max(durations):
            raise InputError(f"device.{key}: is 0, and an instant pulse has no waveform; set it")
        if durations and max(durations) * rate < 1 - _ROUNDING:
            raise InputError(
                f"sample rate: {rate:g} gives a pulse of device.{key} less than one sample; "
                f"it needs at least {1 / max(durations):.3g}"
            )
    samples = sum(pulse.duration for pulse in pulses) * rate
    if samples > MAX_SAMPLES:
        raise InputError(
            f"sample rate: {rate:g} gives {samples:.3g} samples, over the limit of {MAX_SAMPLES:,}"
        )


def _levels(pulse: Pulse) -> dict[str, float]:
    """Means over the pulse. H = (I + iQ) a† + h.c. for the mode, and I Jx + Q Jy for a register."""
    levels: dict[str, float] = {}
    if isinstance(pulse, Displace):
        drive = 1j * pulse.amplitude / pulse.duration
        levels |= {"mode_i": drive.real, "mode_q": drive.imag}
    if isinstance(pulse, Displace | Rotate | Couple):
        for register in (name for name in ("data", "ancilla") if names(pulse.register, name)):
            if isinstance(pulse, Rotate):
                drive = cmath.rect(pulse.angle / pulse.duration, pulse.phase)
                levels |= {f"{register}_i": drive.real, f"{register}_q": drive.imag}
            if isinstance(pulse, Couple) or pulse.coupled:
                levels[f"{register}_coupler"] = 1.0
    return levels


def sample(
    pulses: Sequence[Pulse], rate: float, coupling: Coupling = "switched"
) -> dict[str, Real]:
    """Each channel, and the `time` at which each sample starts.

    A sample is the mean over its interval, so a pulse keeps its area wherever its edges fall.
    `readout` and `reset` are 1 on every sample that their window touches.
    """
    edges = np.cumsum([0.0, *(pulse.duration for pulse in pulses)]) * rate
    edges = np.where(np.abs(edges - edges.round()) < _ROUNDING, edges.round(), edges)
    count = max(1, math.ceil(edges[-1]))
    channels = {name: np.zeros(count) for name in (*DRIVES, *SWITCHES)}
    for index, pulse in enumerate(pulses):
        start, stop = edges[index : index + 2]
        if isinstance(pulse, Homodyne | Reset):
            # A readout or reset takes the time of the wait before it.
            if index and isinstance(pulses[index - 1], Wait):
                start = edges[index - 1]
            last = max(1, math.ceil(stop))
            marker = channels["readout" if isinstance(pulse, Homodyne) else "reset"]
            marker[min(math.floor(start), last - 1) : last] = 1
        elif pulse.duration:
            touched = slice(math.floor(start), math.ceil(stop))
            played = np.arange(touched.start, touched.stop + 1).clip(start, stop) - start
            envelope, length = ENVELOPES[getattr(pulse, "shape", "square")], stop - start or 1.0
            areas = length * np.diff(envelope.area(played / length))
            for name, level in _levels(pulse).items():
                channels[name][touched] += level * (areas if name in DRIVES else np.diff(played))
    if coupling == "fixed":
        channels["data_coupler"][:] = channels["ancilla_coupler"][:] = 1
    return {"time": np.arange(count, dtype=float) / rate, **channels}


def write_waveform(stem: Path, pulses: Sequence[Pulse], rate: float, coupling: Coupling) -> None:
    """Writes `stem`.csv and `stem`.npz."""
    columns = sample(pulses, rate, coupling)
    table = np.column_stack(list(columns.values())) + 0.0
    header = ",".join(columns)
    np.savetxt(stem.with_suffix(".csv"), table, "%.12g", ",", header=header, comments="")
    scalars = {"format_version": np.array(WAVEFORM_VERSION), "sample_rate": np.array(rate)}
    np.savez_compressed(stem.with_suffix(".npz"), **scalars, **columns)  # type: ignore[arg-type]
