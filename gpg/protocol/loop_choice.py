"""The kind of loop that an experiment gets, and the setting that its pulses are made for."""

from dataclasses import replace
from functools import lru_cache

from gpg.errors import InputError
from gpg.gates.kinds import LOOP_KINDS
from gpg.gates.kinds.smooth import SmoothLoops
from gpg.gates.setting import Idle, Setting
from gpg.gates.timing import playable
from gpg.model.device import Environment
from gpg.protocol.experiment import Experiment

# From this format on, tuned pulses make up for ZZ and plan for scattering and Purcell decay.
COMPENSATED_FORMAT = 3
# Beside a coupling that stays on, every flip has an error. Without noise, this dephasing in
# units of chi stands for it.
_LEAST_DEPHASING = 1e-4
# Of a protocol's layers, about this share is played beside a register that holds a state.
_SHARE_BESIDE_A_STATE = 0.4
# A typical layer flatters smooth loops, whose error grows faster with the twist.
_CLEAR_GAIN = 0.9


def loops_of(experiment: Experiment) -> str:
    """`protocol.loops`. `auto` is the tuned pulses' kind, or else the best for the device."""
    protocol, tuned = experiment.protocol, experiment.tuned
    if protocol.loops != "auto":
        return protocol.loops
    if tuned:
        named = tuned.made_for.rpartition(", ")[2]
        return named if named in LOOP_KINDS else "plain" if tuned.format_version == 1 else "echoed"
    qubits = experiment.dicke.qubits or experiment.code.qubits
    keys = protocol.echo, protocol.closure_loss, protocol.reset_after_gates
    return _best_loops(experiment.nominal, keys, qubits, experiment.has_ancilla)


@lru_cache(maxsize=64)
def _best_loops(
    environment: Environment,
    keys: tuple[bool, float | None, bool | None],
    qubits: int,
    has_ancilla: bool,
) -> str:
    """Smooth loops couple for longer and need fewer pulses, so they pay if pulses take time."""
    device, noise = playable(environment.device), environment.noise
    if qubits < 2 or not device.rotation_time + device.displacement_time:
        return "echoed"
    if device.dispersive_shifts(False)[0] and not noise.spin_rate(qubits):
        noise = replace(noise, dephasing=_LEAST_DEPHASING * abs(device.chi))
    environment, smooth = replace(environment, noise=noise), SmoothLoops()
    shares = {Idle.resting(qubits * has_ancilla): 1 - _SHARE_BESIDE_A_STATE}
    if has_ancilla:
        shares[Idle(qubits, None, qubits / 2)] = _SHARE_BESIDE_A_STATE
    to_beat = _CLEAR_GAIN * sum(
        share * Setting(environment, LOOP_KINDS["echoed"], *keys, idle).layer_error(qubits)
        for idle, share in shares.items()
    )
    # The fits take some time, so they follow only where the quick estimate is promising.
    for estimate in (smooth.layer_error, smooth.fitted_layer_error):
        try:
            errors = [
                estimate(Setting(environment, smooth, *keys, idle), qubits) for idle in shares
            ]
        except InputError:
            return "echoed"
        if (
            sum(share * error for share, error in zip(shares.values(), errors, strict=True))
            >= to_beat
        ):
            return "echoed"
    return "smooth"


def without_platform_terms(environment: Environment) -> Environment:
    """Without the terms that plain loops and the first two formats of tuned pulses ignore."""
    return replace(
        environment,
        device=replace(environment.device, zz=0.0, zz_between=0.0),
        noise=replace(environment.noise, collective_relaxation=0.0, scattering=0.0),
    )


def setting_of(experiment: Experiment) -> Setting:
    protocol, loops, nominal = experiment.protocol, loops_of(experiment), experiment.nominal
    is_older = experiment.tuned and experiment.tuned.format_version < COMPENSATED_FORMAT
    if loops == "plain" or is_older:
        nominal = without_platform_terms(nominal)
    kind = LOOP_KINDS[loops]
    return kind.setting(
        nominal, kind, protocol.echo, protocol.closure_loss, protocol.reset_after_gates
    )
