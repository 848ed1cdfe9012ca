"""From a validated config to the Experiment, and to the one canonical way of writing it."""

from dataclasses import replace
from typing import Any

from gpg.codes import Code, no_code
from gpg.config.controller_limits import check_limits
from gpg.config.derived import derived_values, effective_model, register_sizes, with_derived_keys
from gpg.config.document import Problem
from gpg.config.environment import (
    ALTERNATIVES,
    compile_for_mapping,
    section_mapping,
)
from gpg.config.limits import (
    FORMAT_VERSION,
    MAX_MAGNITUDE,
    MAX_QUBITS,
    MAX_RATE_OVER_CHI,
    MAX_SYNDROMES,
)
from gpg.config.sections import ConfigFile
from gpg.config.states import exact_state, normalised, pairs
from gpg.config.variation import check_lengths, variation_mapping
from gpg.errors import InputError
from gpg.knill_laflamme import error_name, most_syndromes
from gpg.model.device import DECAY_RATES, Environment
from gpg.model.platforms.effective import EffectiveModel
from gpg.protocol.experiment import Deletion, Dicke, Experiment, Insertion, Protocol, Tuned


def build_experiment(file: ConfigFile) -> tuple[Experiment, EffectiveModel | None]:
    """The experiment, and the model of its `platform`. Raises Problem for a senseless file."""
    task = _task(file)
    _check_combinations(task)
    model = effective_model(file, task)
    file = with_derived_keys(file, derived_values(file, model, task))
    variation = file.variation.build()
    simulated = Environment(
        file.device.build(), file.noise.build(), variation.sizes, file.drift.build()
    )
    held = _compile_for(file)
    experiment = replace(
        task,
        device=simulated.device,
        noise=simulated.noise,
        calibration=file.calibration.build(),
        variation=variation,
        drift=simulated.drift,
        compile_for=None if held == simulated else held,
    )
    _check_scales(simulated)
    _check_scales(experiment.nominal, "compile_for")
    check_limits(experiment)
    check_lengths(variation, *register_sizes(experiment))
    return experiment, model


def _task(file: ConfigFile) -> Experiment:
    """The experiment on an ideal device."""
    protocol = {name: _bare(value) for name, value in vars(file.protocol).items()}
    protocol["output_code"] = file.protocol.output_code and file.protocol.output_code.build()
    first_format = file.tuned and file.tuned.format_version == 1
    if first_format and "loops" not in file.protocol.model_fields_set:
        protocol["loops"] = "plain"
    choices: dict[str, Any] = {"kind": file.experiment, "gate": file.gate, "engine": file.engine}
    return Experiment(
        code=_code(file),
        state=normalised(file.state.amplitudes) if file.state else (),
        dicke=Dicke(**vars(file.dicke)),
        insertion=_insertion(file),
        deletion=Deletion(file.deletion.count),
        protocol=Protocol(**protocol),
        tuned=_tuned(file),
        seed=file.seed,
        tolerance=file.tolerance,
        relative_tolerance=float(file.relative_tolerance),
        **choices,
    )


def _code(file: ConfigFile) -> Code:
    kind = file.experiment
    if file.state is not None:
        if kind != "state":
            raise Problem(f"needs `experiment: state`, but the experiment is {kind}", "state")
        return no_code(len(file.state.amplitudes) - 1)
    if kind == "state":
        raise Problem("state needs a `state: {amplitudes: [...]}` too", "experiment")
    if file.code is not None:
        return file.code.build()
    if kind != "dicke":
        raise Problem("is required, but missing", "code")
    if file.dicke.qubits is None:
        raise Problem("is required, unless a `code` gives the number", "dicke", "qubits")
    return no_code(file.dicke.qubits)


def _insertion(file: ConfigFile) -> Insertion:
    values = {name: _bare(value) for name, value in vars(file.insertion).items()}
    if file.deletion.model_fields_set and not file.insertion.model_fields_set:
        values["count"] = 0
    return Insertion(**values)


def _bare(value: Any) -> Any:
    return float(value) if isinstance(value, float) else value


def _compile_for(file: ConfigFile) -> Environment | None:
    if file.compile_for is None:
        return None
    device, noise, variation, drift = (
        {name: getattr(section, name) for name in section.model_fields_set}
        for _, section in file.compile_for
    )
    replaced = {ALTERNATIVES[name]: None for name in ("relaxation", "dephasing") if name in noise}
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
    if kind == "gate" and experiment.gate is None:
        raise Problem("gate needs a `gate:` too: X, Z, H, S, T, CNOT or a matrix", "experiment")
    if kind != "gate" and experiment.gate is not None:
        raise Problem(f"needs `experiment: gate`, but the experiment is {kind}", "gate")
    if kind != "dicke" and experiment.dicke != Dicke():
        raise Problem(f"needs `experiment: dicke`, but the experiment is {kind}", "dicke")
    size, weight = experiment.dicke.qubits or qubits, experiment.dicke.weight
    if weight is not None and weight > size:
        raise Problem(f"must be at most the {size} qubits, but is {weight}", "dicke", "weight")
    if kind in ("protocol", "syndrome"):
        _check_errors(experiment)
    position, left = experiment.insertion.position, max(qubits - experiment.deletion.count, 0)
    if position is not None and position > left:
        cause = f"must be random or 0 to {left} for a code of {left} qubits, but is {position}"
        raise Problem(cause, "insertion", "position")
    if kind == "protocol":
        try:
            experiment.output_code  # noqa: B018
        except InputError as error:
            key, _, cause = str(error).partition(": ")
            raise Problem(cause, *key.split(".")) from None


def _check_errors(experiment: Experiment) -> None:
    qubits, deleted = experiment.code.qubits, experiment.deletion.count
    inserted = experiment.insertion.count
    if deleted >= qubits:
        cause = f"leaves no qubit: it must be less than the code's {qubits}, but is {deleted}"
        raise Problem(cause, "deletion", "count")
    if inserted > 1 and experiment.received_qubits > MAX_QUBITS:
        cause = f"leads to {experiment.received_qubits} qubits, more than the limit of {MAX_QUBITS}"
        raise Problem(cause, "insertion", "count")
    if (syndromes := most_syndromes(qubits, deleted, inserted)) > MAX_SYNDROMES:
        cause = (
            f"the tree is too large: {error_name(deleted, inserted)} on {qubits} qubits can leave "
            f"up to {syndromes} syndromes, more than the limit of {MAX_SYNDROMES}"
        )
        raise Problem(cause, "insertion" if inserted >= deleted else "deletion", "count")
    if experiment.protocol.j_measurement == "trotter" and not experiment.is_one_gnu_insertion:
        cause = "trotter is the paper's measurement, for one insertion on an unshifted gnu code"
        raise Problem(cause, "protocol", "j_measurement")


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
        "code": file.code and file.code.resolved(),
        "experiment": experiment.kind,
        "gate": [pairs(row) for row in gate] if isinstance(gate, tuple) else gate,
        "dicke": dict(vars(experiment.dicke)),
        **({"state": {"amplitudes": pairs(experiment.state)}} if experiment.state else {}),
        "insertion": vars(insertion) | {"state": exact_state(insertion.state)},
        "deletion": dict(vars(experiment.deletion)),
        "device": section_mapping(experiment.device),
        "noise": section_mapping(experiment.noise),
        "calibration": section_mapping(experiment.calibration),
        "variation": variation_mapping(experiment.variation),
        "drift": section_mapping(experiment.drift),
        "protocol": vars(experiment.protocol) | {"output_code": output_code},
        "compile_for": held and compile_for_mapping(held),
        "tuned": tuned_mapping(experiment.tuned),
        "seed": experiment.seed,
        "tolerance": experiment.tolerance,
        **({"relative_tolerance": share} if (share := experiment.relative_tolerance) else {}),
        "engine": experiment.engine,
    }
