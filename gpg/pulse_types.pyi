# The pulse classes as a user's type checker sees them. `play` reads their arguments as it reads a
# file, so these take text and quantities where the package's own pulses hold only numbers.

from datetime import timedelta
from typing import SupportsComplex, SupportsFloat, SupportsIndex, TypeAlias

from gpg.model import pulses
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
        self, phase: _Real = ..., low: _Real | None = ..., high: _Real | None = ...
    ) -> None: ...
