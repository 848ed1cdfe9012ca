"""From a validated config to the Experiment, and to the one canonical way of writing it."""

from typing import Any

from gpg.config.code_sections import gnu_mapping
from gpg.config.document import Problem
from gpg.config.environment import DECAY_RATES, RIVALS, held_mapping, section_mapping
from gpg.config.limits import FORMAT_VERSION, MAX_MAGNITUDE, MAX_RATE_OVER_CHI
from gpg.config.sections import ConfigFile
from gpg.config.states import exact_state, pairs
from gpg.config.variation import check_lengths, variation_mapping
from gpg.model.device import Environment
from gpg.protocol.experiment import Dicke, Experiment, Insertion, Protocol, Tuned


def build_experiment(file: ConfigFile) -> Experiment:
    """Raises Problem for a combination that makes no sense."""
    protocol = {name: _bare(value) for name, value in vars(file.protocol).items()}
    protocol["output_code"] = file.protocol.output_code and file.protocol.output_code.build()
    first_format = file.tuned and file.tuned.format_version == 1
    if first_format and "loops" not in file.protocol.model_fields_set:
        protocol["loops"] = "plain"
    variation = file.variation.build()
    own = Environment(file.device.build(), file.noise.build(), variation.sizes, file.drift.build())
    held = _held_environment(file)
    choices: dict[str, Any] = {"kind": file.experiment, "gate": file.gate, "engine": file.engine}
    experiment = Experiment(
        code=file.code.build(),
        dicke=Dicke(**vars(file.dicke)),
        insertion=Insertion(**{name: _bare(value) for name, value in vars(file.insertion).items()}),
        device=own.device,
        noise=own.noise,
        calibration=file.calibration.build(),
        variation=variation,
        drift=own.drift,
        protocol=Protocol(**protocol),
        compile_for=None if held == own else held,
        tuned=_tuned(file),
        seed=file.seed,
        tolerance=file.tolerance,
        **choices,
    )
    _check_combinations(experiment)
    check_lengths(variation, *_register_sizes(experiment))
    return experiment


def _bare(value: Any) -> Any:
    return float(value) if isinstance(value, float) else value


def _held_environment(file: ConfigFile) -> Environment | None:
    if file.compile_for is None:
        return None
    device, noise, variation, drift = (
        {name: getattr(section, name) for name in section.model_fields_set}
        for _, section in file.compile_for
    )
    replaced = {RIVALS[name]: None for name in ("relaxation", "dephasing") if name in noise}
    try:
        held_noise = file.noise.model_copy(update=replaced | noise).build()
    except Problem as problem:
        raise Problem(str(problem), "compile_for", *problem.path) from None
    return Environment(
        file.device.model_copy(update=device).build(),
        held_noise,
        file.variation.model_copy(update=variation).build().sizes,
        file.drift.model_copy(update=drift).build(),
    )


def _register_sizes(experiment: Experiment) -> tuple[int, int, int]:
    """The data's qubits at the start, those inserted, and the ancilla's if there is one."""
    qubits = experiment.dicke.qubits or experiment.code.qubits
    inserted = int(experiment.kind in ("protocol", "syndrome"))
    output = experiment.protocol.output_code if experiment.kind == "protocol" else None
    return qubits, inserted, (output or experiment.code).qubits


def _tuned(file: ConfigFile) -> Tuned | None:
    if file.tuned is None:
        return None
    tables = tuple(
        (name, tuple(map(tuple, rows))) for name, rows in sorted(file.tuned.tables.items())
    )
    return Tuned(file.tuned.made_for, tables, file.tuned.format_version)


def _check_scales(environment: Environment, *section: str) -> None:
    chi = abs(environment.device.chi)
    if chi < 1 / MAX_MAGNITUDE:
        raise Problem("must not be 0: every gate needs the coupling", *section, "device", "chi")
    for name in DECAY_RATES:
        if getattr(environment.noise, name) > MAX_RATE_OVER_CHI * chi:
            cause = f"is beyond the limit of {MAX_RATE_OVER_CHI:g} times chi"
            raise Problem(cause, *section, "noise", name)


def _check_combinations(experiment: Experiment) -> None:
    qubits, kind = experiment.code.qubits, experiment.kind
    _check_scales(Environment(experiment.device, experiment.noise))
    _check_scales(experiment.nominal, "compile_for")
    if kind == "gate" and experiment.gate is None:
        raise Problem("gate needs a `gate:` too: X, Z, H, S, T, CNOT or a matrix", "experiment")
    if kind != "gate" and experiment.gate is not None:
        raise Problem(f"needs `experiment: gate`, but the experiment is {kind}", "gate")
    if kind != "dicke" and experiment.dicke != Dicke():
        raise Problem(f"needs `experiment: dicke`, but the experiment is {kind}", "dicke")
    size, weight = experiment.dicke.qubits or qubits, experiment.dicke.weight
    if weight is not None and weight > size:
        raise Problem(f"must be at most the {size} qubits, but is {weight}", "dicke", "weight")
    position = experiment.insertion.position
    if position is not None and position > qubits:
        cause = f"must be random or 0 to {qubits} for a code of {qubits} qubits, but is {position}"
        raise Problem(cause, "insertion", "position")
    output = experiment.protocol.output_code
    if experiment.protocol.recovery == "unitary" and output and output.qubits != qubits + 1:
        cause = f"`recovery: unitary` keeps all {qubits + 1} qubits, but this has {output.qubits}"
        raise Problem(cause, "protocol", "output_code")


def tuned_mapping(tuned: Tuned | None) -> dict[str, Any] | None:
    if tuned is None:
        return None
    tables = {name: [[float(x) for x in row] for row in rows] for name, rows in tuned.tables}
    version = {"format_version": tuned.format_version} if tuned.format_version > 1 else {}
    return version | {"made_for": tuned.made_for, "tables": tables}


def resolved_mapping(file: ConfigFile, experiment: Experiment) -> dict[str, Any]:
    """Every key in bare numbers. Reading it gives the same Experiment."""
    gate, insertion, held = experiment.gate, experiment.insertion, experiment.compile_for
    output_code = file.protocol.output_code and file.protocol.output_code.resolved()
    return {
        "format_version": FORMAT_VERSION,
        "code": gnu_mapping(experiment.code),
        "experiment": experiment.kind,
        "gate": [pairs(row) for row in gate] if isinstance(gate, tuple) else gate,
        "dicke": dict(vars(experiment.dicke)),
        "insertion": vars(insertion) | {"state": exact_state(insertion.state)},
        "device": section_mapping(experiment.device),
        "noise": section_mapping(experiment.noise),
        "calibration": section_mapping(experiment.calibration),
        "variation": variation_mapping(experiment.variation),
        "drift": section_mapping(experiment.drift),
        "protocol": vars(experiment.protocol) | {"output_code": output_code},
        "compile_for": held and held_mapping(held),
        "tuned": tuned_mapping(experiment.tuned),
        "seed": experiment.seed,
        "tolerance": experiment.tolerance,
        "engine": experiment.engine,
    }
