"""The terms of the master equation, as data. An engine names those that it can play."""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

from gpg.model.device import HAMILTONIAN, Environment, Noise

Subsystem: TypeAlias = Literal["mode", "qubit", "register"]
Ladder: TypeAlias = Literal["lowering", "raising", "number"]


class Jump(NamedTuple):
    """rate·D[L], with L one of a, a† and a†a on the mode, or of σ-, σ+ and σz/2 on spins.

    On "qubit" each qubit has its own L, and on "register" they are summed. `key` is the field of
    `Noise` that switches the term on, and `offset` the field of `Offsets` that scales it.
    """

    name: str
    key: str
    acts_on: Subsystem
    operator: Ladder
    rate: Callable[[Noise], float]
    offset: str | None = None


JUMPS = (
    Jump("loss", "loss", "mode", "lowering", lambda n: n.loss * (1 + n.thermal_photons)),
    Jump("heating", "thermal_photons", "mode", "raising", lambda n: n.loss * n.thermal_photons),
    Jump("mode_dephasing", "mode_dephasing", "mode", "number", lambda n: 2 * n.mode_dephasing),
    Jump("dephasing", "dephasing", "qubit", "number", lambda n: 2 * n.dephasing, "dephasing"),
    Jump(
        "collective_dephasing",
        "collective_dephasing",
        "register",
        "number",
        lambda n: 2 * n.collective_dephasing,
    ),
    Jump(
        "relaxation",
        "relaxation",
        "qubit",
        "lowering",
        lambda n: n.relaxation * (1 - n.excited_population),
        "relaxation",
    ),
    Jump(
        "excitation",
        "excited_population",
        "qubit",
        "raising",
        lambda n: n.relaxation * n.excited_population,
        "relaxation",
    ),
)


@lru_cache(maxsize=64)
def active_jumps(noise: Noise) -> tuple[tuple[Jump, float], ...]:
    return tuple((jump, rate) for jump in JUMPS if (rate := jump.rate(noise)))


def jump_rate(noise: Noise, acts_on: Subsystem, operator: Ladder) -> float:
    """The sum over the terms with this L."""
    return sum(rate for jump, rate in active_jumps(noise) if jump[2:4] == (acts_on, operator))


def mode_damping(noise: Noise) -> float:
    """The rate at which a coherent state's photon number decays."""
    return jump_rate(noise, "mode", "lowering") - jump_rate(noise, "mode", "raising")


def active_terms(environment: Environment) -> dict[str, str]:
    """Each term that is present, with the config key that switches it on.

    Beside the Hamiltonian's terms and the jumps there is "thermal_state", in which the mode starts.
    """
    device, noise = environment.device, environment.noise
    terms = {name: f"device.{name}" for name in HAMILTONIAN if getattr(device, name)}
    if noise.thermal_photons:
        terms["thermal_state"] = "noise.thermal_photons"
    return terms | {jump.name: f"noise.{jump.key}" for jump, _ in active_jumps(noise)}
