"""Writes an export."""

from dataclasses import dataclass
from pathlib import Path

from gpg.config.load import Config
from gpg.config.states import pairs
from gpg.config.write import write_yaml
from gpg.protocol.compile import compile_experiment
from gpg.protocol.score import as_played
from gpg.studies.export.folder import FORMAT_VERSION, PATHS, PROGRAM, WAVEFORMS, replacing_export
from gpg.studies.export.program import Program
from gpg.studies.export.schedules import logical_inputs, path_files
from gpg.studies.export.waveforms import check_sampling, write_waveform


@dataclass(frozen=True)
class Exported:
    """The files written, and the `strangers`: other schedules that were in paths/ already."""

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
    compiled = compile_experiment(config.experiment)
    files = list(
        path_files(*as_played(compiled, config.experiment), logical_inputs(compiled, state))
    )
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
    with replacing_export(out) as staging:
        write_yaml(staging / PROGRAM, head | program.mapping() | tail)
        for file in files:
            # In a comment, because other simulators may refuse a key that they do not know.
            comment = f"format_version: {FORMAT_VERSION}"
            write_yaml(staging / PATHS / f"{file.name}.yaml", file.schedule, comment)
        if sample_rate is not None:
            (staging / WAVEFORMS).mkdir()
            for name, pulses in program.segments.items():
                if any(pulse.duration for pulse in pulses):
                    write_waveform(staging / WAVEFORMS / name, pulses, sample_rate)
        waveforms = [out / WAVEFORMS / file.name for file in sorted(staging.glob(f"{WAVEFORMS}/*"))]
    schedules = [out / PATHS / f"{file.name}.yaml" for file in files]
    strangers = sorted(set(out.glob(f"{PATHS}/*.yaml")) - set(schedules))
    return Exported(schedules, out / PROGRAM, waveforms, strangers)
