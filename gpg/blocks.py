"""Building blocks: gates and measurements on the data register, as pulses for a given device."""

import cmath
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, SupportsComplex, SupportsFloat, TypeAlias

import numpy as np

from gpg.arrays import Complex
from gpg.config.arguments import ListOf, read_argument
from gpg.config.document import as_written
from gpg.config.fields import ComplexNumber, Number
from gpg.config.limits import MAX_QUBITS
from gpg.config.load import load_config
from gpg.config.units import ComplexRate, read_quantity
from gpg.errors import InputError
from gpg.gates.fourier import fourier_loops
from gpg.gates.goals import isometry
from gpg.gates.loop import Loop, gpg_loop
from gpg.gates.lowering import lower
from gpg.gates.measurement import Measurement
from gpg.gates.pointers import Pointer, weight_pointer
from gpg.gates.series import conditional_displacement_loop, reduced_twist
from gpg.gates.setting import Setting
from gpg.gates.timing import zz_twist
from gpg.model.device import Device, Noise
from gpg.model.pulses import Drive, Homodyne, Pulse
from gpg.progress import showing
from gpg.protocol.builder import Builder
from gpg.protocol.readings import readout
from gpg.protocol.syndromes import measure_j_by_trotter
from gpg.spin.operators import projections

DeviceLike: TypeAlias = Device | Mapping[str, Any] | None
NoiseLike: TypeAlias = Noise | Mapping[str, Any] | None
AngleLike: TypeAlias = SupportsFloat | str
AmplitudeLike: TypeAlias = complex | SupportsComplex | SupportsFloat
_ANGLE, _QUBITS = Number("angle"), Number(low=1, high=MAX_QUBITS, whole=True)
# States copied from a paper or a printout carry about four digits.
_TYPED_ACCURACY = 1e-3


def _with_units(pulse: Any) -> Any:
    if isinstance(pulse, Drive):
        pulse = replace(pulse, mode=tuple(map(ComplexRate, pulse.mode)))
    if isinstance(pulse, Homodyne) and pulse.port:
        pulse = replace(pulse, port=read_quantity(f"{float(pulse.port)!r} rad/s", "rate"))
    if pulse.duration:
        pulse = replace(pulse, duration=read_quantity(f"{float(pulse.duration)!r} s", "time"))
    return pulse


class _Register:
    """Compiles for a register of this size, on a device that is read as a config's is."""

    def __init__(
        self, qubits: object, device: DeviceLike, noise: NoiseLike, **more: object
    ) -> None:
        self.qubits: int = read_argument("qubits", qubits, _QUBITS)
        sections = {"dicke": {"qubits": self.qubits}, "device": device, "noise": noise}
        config = load_config({"experiment": "dicke", **sections, **more})
        self.builder, self._has_units = Builder(config.experiment), config.has_units
        self.setting = self.builder.setting()

    def written(self, pulses: Iterable[Any]) -> list[Pulse]:
        """Gives the pulses' durations and drives their SI units, if the device has units."""
        return [_with_units(pulse) if self._has_units else pulse for pulse in pulses]

    def played(self, loops: Iterable[Loop], rz: float = 0.0, twist: float = 0.0) -> list[Pulse]:
        sequencer = self.builder.sequencer(self.qubits)
        for loop in loops:
            sequencer.loop(loop)
        sequencer.rz(rz)
        sequencer.twist(twist)
        return self.written(sequencer.step("gate").pulses)

    def measured(self, made: Measurement, outcome: int) -> list[Pulse]:
        """The measurement's pulses, after the z rotation and twist that it needs first."""
        window = readout(made, ()).windows[outcome]
        waited = made.feedback.pulses if made.feedback else ()
        twist = made.twist - zz_twist(self.setting.device, waited, "data")
        return self.played([], made.rz, -twist) + self.written([*made.step.pulses, window])

    def too_bright(self, what: str) -> InputError:
        cap = self.setting.device.max_photons
        return InputError(f"device.max_photons: {cap:g} is too few for {what}")


def geometric_phase_gate(
    qubits: int,
    alpha: AmplitudeLike,
    beta: AmplitudeLike,
    angle: AngleLike,
    *,
    device: DeviceLike = None,
    noise: NoiseLike = None,
) -> list[Pulse]:
    r"""The geometric phase gate (GPG) of Johnsson et al., arXiv:1908.01120.

    $$U = \exp\left[2i|\alpha\beta| \sin(\theta J_z + \arg\beta - \arg\alpha)\right]$$

    The mode is displaced by $\alpha$, $\beta$, $-\alpha$ and $-\beta$. In between it is coupled
    for the angles $\theta$, $-\theta$ and $\theta$, where two flips reverse the coupling.

    Args:
        qubits: The register's size $N$.
        alpha: The first displacement.
        beta: The second displacement.
        angle: $\theta$, which is $\chi$ times the time of each coupling. That time is rounded
            to `device.clock`.
        device: A config's `device` section. By default $\chi = 1$, with instant pulses.
        noise: A config's `noise` section. The pulses are made for it; `play` applies it.

    Returns:
        The pulses, for `play` on the same device.

    Examples:
        >>> pulses = gpg.geometric_phase_gate(1, 0.5, 0.5, np.pi)
        >>> played = gpg.play({"qubits": 1, "initial": [1, 1], "pulses": pulses})
        >>> print(np.angle(played.symmetric_block[1, 0]).round(6))
        1.0
    """
    register = _Register(qubits, device, noise)
    first, second = (
        read_argument(name, value, ComplexNumber())
        for name, value in (("alpha", alpha), ("beta", beta))
    )
    loop = gpg_loop(float(read_argument("angle", angle, _ANGLE)), first, second)
    peak = loop.peak(register.qubits)
    # On a real device a loop may be brighter than the ideal one, and would then be made smaller.
    if peak > register.setting.device.max_photons or (
        lower(loop, register.setting, register.qubits).size < 1
    ):
        raise register.too_bright(f"this gate, whose ideal loop reaches {peak:.4g}")
    return register.played([loop])


def twist(
    qubits: int, strength: AngleLike, *, device: DeviceLike = None, noise: NoiseLike = None
) -> list[Pulse]:
    r"""One-axis twisting.

    $$U = \exp(-i \mu J_z^2)$$

    Where pulses take time, it is usually two smooth loops, each followed by a flip. Otherwise it is
    made of echoed loops, each of which gives $4|\alpha|^2 (1 - \cos\theta J_z)$. The first is as
    bright and short as the device allows, and its harmonics cancel the higher powers of $J_z$.
    With `noise`, a small error is accepted where it saves time.

    Args:
        qubits: The register's size $N$.
        strength: $\mu$, in radians.
        device: A config's `device` section.
        noise: A config's `noise` section.

    Examples:
        A twist of $\pi/2$ turns a spin coherent state into a GHZ state.

        >>> pulses = [gpg.Rotate("pi/2"), *gpg.twist(4, "pi/2"), gpg.Rotate("pi/2")]
        >>> played = gpg.play({"qubits": 4, "initial": [1, 0, 0, 0, 0], "pulses": pulses})
        >>> print(abs(played.weight_probabilities).round(6))
        [0.5 0.  0.  0.  0.5]
    """
    register, kappa = _Register(qubits, device, noise), read_argument("strength", strength, _ANGLE)
    sequencer = register.builder.sequencer(register.qubits)
    register.builder.kind.play_twist(sequencer, reduced_twist(float(kappa), register.qubits))
    return register.written(sequencer.step("gate").pulses)


def phase_gate(phases: Any, *, device: DeviceLike = None, noise: NoiseLike = None) -> list[Pulse]:
    r"""Any phase function of $J_z$, from its Fourier series.

    $$U = \sum_{k=0}^{N} e^{i\varphi_k} \Pi_k$$

    $\Pi_k$ projects on weight $k$, where $J_z = k - N/2$. It takes at most $\lceil N/2 \rceil$
    GPGs of up to 8 photons, and no search. Their couplings are long, so under noise `twist` and
    `synthesise` do better where they apply.

    Args:
        phases: $\varphi_k$ for each weight from 0 up, of shape `(N + 1,)`.
        device: A config's `device` section.
        noise: A config's `noise` section.

    Examples:
        >>> pulses = gpg.phase_gate([0, 0.3, 1.1])
        >>> played = gpg.play({"qubits": 2, "initial": [1, 1, 1], "pulses": pulses})
        >>> print(np.angle(played.symmetric_block[1:, 0]).round(6))
        [0.3 1.1]
    """
    angles = read_argument("phases", phases, ListOf(_ANGLE))
    register = _Register(_qubits_of("phases", len(angles)), device, noise)
    setting = register.setting
    return register.played(
        fourier_loops(angles, setting.device.max_photons, setting.angle_on_clock)
    )


def z_rotation(
    qubits: int, angle: AngleLike, *, device: DeviceLike = None, noise: NoiseLike = None
) -> list[Pulse]:
    r"""A rotation about $z$, as two flips about different axes.

    $$U = \exp(-i \varphi J_z)$$

    Args:
        qubits: The register's size $N$.
        angle: $\varphi$. Weight $k$ gains the phase $-k\varphi$ over weight 0.
        device: A config's `device` section.
        noise: A config's `noise` section.

    Examples:
        >>> played = gpg.play({"qubits": 1, "initial": [1, 1], "pulses": gpg.z_rotation(1, 0.4)})
        >>> print(np.angle(played.symmetric_block[1, 0]).round(6))
        -0.4
    """
    return _Register(qubits, device, noise).played([], float(read_argument("angle", angle, _ANGLE)))


def conditional_displacement(
    qubits: int, amplitude: AmplitudeLike, *, device: DeviceLike = None, noise: NoiseLike = None
) -> list[Pulse]:
    r"""An echoed displacement of the mode in proportion to $J_z$.

    $$U = D(\beta J_z) = \exp\left[(\beta a^\dagger - \beta^* a) J_z\right]$$

    It has no reset, and acts on any state of the mode. The photon cap is kept from vacuum. For one
    qubit it is the ECD gate without its last flip. For more, harmonics make it linear in $J_z$, as
    in `twist`.

    Args:
        qubits: The register's size $N$.
        amplitude: $\beta$, the distance between the branches of neighbouring weights.
        device: A config's `device` section.
        noise: A config's `noise` section.

    Examples:
        >>> pulses = gpg.conditional_displacement(1, 4)
        >>> played = gpg.play({"qubits": 1, "initial": [0, 1], "pulses": pulses})
        >>> print(round(played.photons, 6))
        4.0
    """
    register = _Register(qubits, device, noise, protocol={"reset_after_gates": False})
    beta, setting = read_argument("amplitude", amplitude, ComplexNumber()), register.setting
    if not beta:
        return []
    if (loop := conditional_displacement_loop(beta, register.qubits, setting)) is None:
        reach = abs(beta * register.qubits / 2) ** 2
        raise register.too_bright(f"a conditional displacement that ends at {reach:.4g}")
    # A detuned mode turns while the loop is played, and takes the displacement with it.
    turn = cmath.phase(lower(loop, setting, register.qubits).frame)
    return register.played([loop.scaled(cmath.exp(-1j * turn))])


def measure_weight(
    qubits: int, modulus: int, residue: int, *, device: DeviceLike = None, noise: NoiseLike = None
) -> list[Pulse]:
    r"""The measurement of the weight modulo $g$, with one outcome kept.

    $$\Pi_b = \sum_{k \equiv b \pmod g} \Pi_k, \qquad b = 0 \text{ or } 1$$

    These are the two residues that one insertion leaves of a gnu code. For $g > 2$ the state must
    have no others. The pulses end in a `Homodyne`, so `play` reports the outcome's probability.

    Args:
        qubits: The register's size $N$.
        modulus: $g$.
        residue: $b$, the outcome that is kept.
        device: A config's `device` section.
        noise: A config's `noise` section. The pointer's size is chosen for it.

    Examples:
        >>> pulses = gpg.measure_weight(2, 2, 0)
        >>> played = gpg.play({"qubits": 2, "initial": [1, 1, 1], "pulses": pulses})
        >>> print(round(played.probability, 4), played.weight_probabilities.round(4))
        0.6667 [0.5 0.  0.5]
    """
    register = _Register(qubits, device, noise)
    size = register.qubits
    g = read_argument("modulus", modulus, Number(low=2, high=size + 1, whole=True))
    kept = read_argument("residue", residue, Number(low=0, high=1, whole=True))
    windows = tuple(tuple(projections(size + 1)[b::g].tolist()) for b in (0, 1))
    populations = (np.arange(size + 1) % g == 0) / len(windows[0])

    def design(setting: Setting, distance: float | None) -> Pointer:
        return weight_pointer(setting, size, g, populations, distance)

    made = register.builder.measure("weight", "weight_pointer", size, windows, design)
    return register.measured(made, kept)


def measure_j(
    qubits: int,
    j: SupportsFloat,
    *,
    rounds: int | None = None,
    device: DeviceLike = None,
    noise: NoiseLike = None,
) -> list[Pulse]:
    r"""The measurement of $J^2 = j(j + 1)$, with one outcome kept.

    It tells $j = N/2$ from $j = N/2 - 1$, which are the two that one insertion leaves of a
    symmetric state. The mode is displaced by $J_x^2$, $J_y^2$ and $J_z^2$ in turn, as a Trotter
    product, so it needs no knowledge of the code, and it is approximate. The pulses end in a
    `Homodyne`, so `play` reports the outcome's probability.

    Args:
        qubits: The register's size $N$, after any insertion.
        j: The outcome that is kept.
        rounds: Of the Trotter product. By default those with the least estimated error.
        device: A config's `device` section.
        noise: A config's `noise` section.

    Examples:
        Half of $|01\rangle$ is the singlet.

        >>> pulses = [gpg.Insert("1"), *gpg.measure_j(2, 0)]
        >>> played = gpg.play({"qubits": 1, "initial": [1, 0], "pulses": pulses})
        >>> print(round(played.probability, 3))
        0.5
    """
    size = read_argument("qubits", qubits, replace(_QUBITS, low=2))
    spin = read_argument("j", j, Number())
    if spin not in (size / 2, size / 2 - 1):
        raise InputError(
            f"j: must be {size / 2:g} or {size / 2 - 1:g} on {size} qubits, not {spin:g}"
        )
    register = _Register(size, device, noise, protocol={"trotter_rounds": rounds})
    return register.measured(measure_j_by_trotter(register.builder, size), int(spin == size / 2))


def synthesise(
    sources: Any,
    targets: Any,
    *,
    device: DeviceLike = None,
    noise: NoiseLike = None,
    seed: int = 0,
    progress: bool | None = None,
) -> list[Pulse]:
    r"""Pulses for any symmetric state or isometry, from a numerical search.

    $$U |s_i\rangle = e^{i\varphi} |t_i\rangle \quad \text{for all } i, \text{ with one } \varphi$$

    The circuit alternates twists and global rotations. Its search takes seconds on a few
    qubits and minutes on some tens, and is then cached. Where pulses take time and there is
    `noise`, it may trade a small miss for a shorter circuit.

    Args:
        sources: Dicke amplitudes from weight 0 up: a vector of shape `(N + 1,)`, a matrix of shape
            `(N + 1, columns)`, a `qutip.Qobj`, or a list of kets. Each column is normalised.
        targets: The same, with the same inner products between its columns.
        device: A config's `device` section.
        noise: A config's `noise` section.
        seed: Of the search.
        progress: Whether to show the search's progress. By default, once it lasts.

    Examples:
        >>> pulses = gpg.synthesise([1, 0, 0, 0], [0, 1, 0, 0])
        >>> played = gpg.play({"qubits": 3, "initial": [1, 0, 0, 0], "pulses": pulses})
        >>> print(played.weight_probabilities[1].round(6))
        1.0
    """
    source, target = _columns("sources", sources), _columns("targets", targets)
    if source.shape != target.shape:
        raise InputError(f"targets: have the shape {target.shape}, but sources {source.shape}")
    if (gap := np.abs(source.conj().T @ source - target.conj().T @ target).max()) > _TYPED_ACCURACY:
        cause = f"their inner products differ from those of the sources by up to {gap:.2g}"
        raise InputError(f"targets: no unitary reaches them, because {cause}")
    if np.abs(source.conj().T @ source - np.eye(source.shape[1])).max() > _TYPED_ACCURACY:
        # The same combinations of both make them orthonormal, and leave out what is redundant.
        _, sizes, rows = np.linalg.svd(source, full_matrices=False)
        combinations = rows[sizes > 1e-7].conj().T / sizes[sizes > 1e-7]
        source, target = source @ combinations, target @ combinations
    register = _Register(len(source) - 1, device, noise, seed=seed)
    goal = isometry(_nearest_isometry(source), _nearest_isometry(target))
    with showing(progress):
        step = register.builder.gate("gate", "gate", [goal], register.qubits)
    return register.written(step.pulses)


def codewords(code: Any) -> Complex:
    r"""A code's two codewords, as columns of Dicke amplitudes.

    $$|x_L\rangle = \sum_{k=0}^{N} c_{kx} |D_k\rangle$$

    Args:
        code: Whatever a config's key `code` takes, such as `[2, 2]`, `"Q(2,1,2,-)"` or a mapping.

    Returns:
        $c_{kx}$, of shape `(N + 1, 2)`.

    Examples:
        >>> print(gpg.codewords("(2,2,1)").real.T.round(4))
        [[0.7071 0.     0.     0.     0.7071]
         [0.     0.     1.     0.     0.    ]]
    """
    return load_config({"experiment": "encode", "code": code}).experiment.code.codewords


def _qubits_of(name: str, count: int) -> int:
    if not 2 <= count <= MAX_QUBITS + 1:
        cause = f"expected a value for each weight of 1 to {MAX_QUBITS} qubits, not {count} values"
        raise InputError(f"{name}: {cause}")
    return count - 1


def _columns(name: str, states: Any, normalise: bool = True) -> Complex:
    if isinstance(states, list | tuple) and any(hasattr(state, "full") for state in states):
        kets = [_columns(f"{name}[{index}]", state, False) for index, state in enumerate(states)]
        if any(ket.shape != (len(kets[0]), 1) for ket in kets):
            raise InputError(f"{name}: a list of states must hold kets of the same size")
        states = np.hstack(kets)
    elif hasattr(states, "full"):
        try:
            states = as_written(states, named_rows=False)
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
    try:
        matrix = np.array(states, dtype=complex)
    except (TypeError, ValueError):
        matrix = np.array(0j)
    if matrix.ndim not in (1, 2) or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"{name}: expected a vector of finite amplitudes, or a matrix of columns")
    matrix = matrix.reshape(_qubits_of(name, len(matrix)) + 1, -1)
    norms = [math.hypot(*np.abs(column)) for column in matrix.T]
    if not all(norms):
        raise InputError(f"{name}: a column is all zero. Each state is a column, not a row")
    return np.asarray(matrix / norms) if normalise else matrix


def _nearest_isometry(columns: Complex) -> Complex:
    """The nearest orthonormal columns. Exact ones are unchanged, to keep their cache key."""
    left, sizes, right = np.linalg.svd(columns, full_matrices=False)
    return columns if np.abs(sizes - 1).max() < 1e-14 else np.asarray(left @ right)
