# The input classes as a user's type checker sees them. Their arguments are read as a file is, so
# these take text and quantities where the package's own values hold only numbers.

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Literal, SupportsComplex, SupportsFloat, SupportsIndex, TypeAlias

from gpg.model import device, program, pulses
from gpg.model.pulses import Delete as Delete
from gpg.model.pulses import Register
from gpg.model.pulses import Reset as Reset

_Real: TypeAlias = SupportsFloat | str
_Time: TypeAlias = _Real | timedelta

class Displace(pulses.Displace):
    def __init__(
        self,
        amplitude: complex | SupportsComplex | _Real | tuple[_Real, _Real] | list[float],
        duration: _Time = ...,
        coupled: bool = ...,
        register: Register = ...,
        shape: pulses.Shape = ...,
    ) -> None: ...

class Rotate(pulses.Rotate):
    def __init__(
        self,
        angle: _Real,
        phase: _Real = ...,
        duration: _Time = ...,
        coupled: bool = ...,
        register: Register = ...,
        shape: pulses.Shape = ...,
    ) -> None: ...

class Drive(pulses.Drive):
    def __init__(
        self,
        duration: _Time,
        mode: object = ...,
        data: object = ...,
        ancilla: object = ...,
        coupled: bool = ...,
        register: Register = ...,
    ) -> None: ...

class Couple(pulses.Couple):
    def __init__(self, duration: _Time, register: Register = ...) -> None: ...

class Wait(pulses.Wait):
    def __init__(self, duration: _Time) -> None: ...

class Insert(pulses.Insert):
    def __init__(self, state: object, position: SupportsIndex | str | None = ...) -> None: ...

class Homodyne(pulses.Homodyne):
    def __init__(
        self,
        phase: _Real = ...,
        low: _Real | None = ...,
        high: _Real | None = ...,
        duration: _Time = ...,
        port: _Time = ...,
    ) -> None: ...

class Count(pulses.Count):
    def __init__(
        self,
        register: Literal["data", "ancilla"] = ...,
        low: _Real | None = ...,
        high: _Real | None = ...,
    ) -> None: ...

class Device(device.Device):
    def __init__(
        self,
        chi: _Real = ...,
        kerr: _Real = ...,
        detuning: _Real = ...,
        qubit_detuning: _Real = ...,
        residual_chi: _Real = ...,
        max_photons: _Real = ...,
        displacement_time: _Time = ...,
        rotation_time: _Time = ...,
        readout_time: _Time = ...,
        reset_time: _Time = ...,
        chi_prime: _Real = ...,
        coupling: device.Coupling = ...,
        pulse_shape: pulses.Shape = ...,
        zz: _Real = ...,
        zz_between: _Real = ...,
        clock: _Time = ...,
        shortest_pulse: _Time = ...,
        max_drive: _Real = ...,
        anharmonicity: _Real = ...,
        feedback_time: _Time = ...,
        readout_port: _Time = ...,
    ) -> None: ...

class Noise(device.Noise):
    def __init__(
        self,
        loss: _Time = ...,
        thermal_photons: _Real = ...,
        mode_dephasing: _Time = ...,
        dephasing: _Time = ...,
        collective_dephasing: _Time = ...,
        relaxation: _Time = ...,
        homodyne_efficiency: _Real = ...,
        excited_population: _Real = ...,
        preparation_error: _Real = ...,
        collective_relaxation: _Time = ...,
        scattering: _Time = ...,
        raman_share: _Real = ...,
        readout_error: _Real = ...,
    ) -> None: ...

class Schedule(program.Schedule):
    def __init__(
        self,
        qubits: SupportsIndex,
        initial: object,
        pulses: Sequence[pulses.Pulse | Mapping[str, object]],
        device: device.Device | Mapping[str, object] = ...,
        noise: device.Noise | Mapping[str, object] = ...,
        ancilla_qubits: SupportsIndex = ...,
        ancilla_initial: object = ...,
        output: Literal["data", "ancilla", "both"] = ...,
        prior: _Real = ...,
        tolerance: _Real = ...,
        engine: program.EngineName = ...,
        variation: Mapping[str, object] = ...,
        drift: Mapping[str, object] = ...,
    ) -> None: ...
