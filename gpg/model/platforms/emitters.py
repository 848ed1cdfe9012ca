"""Two-level emitters and three-level atoms, to fourth order in g/Δ.

All qubits have the same detuning. Either `couplings` has each qubit's g, or all have this `chi`.
"""

import math
from collections.abc import Sequence
from statistics import fmean

from gpg.model.platforms.effective import (
    LARGEST_MIXING_ANGLE,
    Derived,
    EffectiveModel,
    NeglectedTerm,
    Qubit,
    SheetError,
    check_dispersive,
    no_coupling_gives,
)

# The smallest g/|Δ|. It keeps the critical photon number within the range of a config's numbers.
_SMALLEST_MIXING_ANGLE = 1e-12
_THIRD_ORDER = "the shift of third order in the photon number"


def _qubits(
    names: Sequence[str], couplings: Sequence[float], chi: float, detuning: float, factor: float
) -> tuple[Qubit, ...]:
    """Qubits whose dispersive shift is `factor` × g²/Δ."""
    if not detuning:
        raise SheetError("is 0, so the qubits are resonant with the mode", "detuning")
    weakest = min(couplings) if couplings else math.sqrt(abs(chi * detuning / factor))
    if weakest < _SMALLEST_MIXING_ANGLE * abs(detuning):
        cause = f"is too weak: g must be at least {_SMALLEST_MIXING_ANGLE:g} of the detuning"
        raise SheetError(cause, "g" if couplings else "chi")
    if not couplings:
        reachable = factor * LARGEST_MIXING_ANGLE**2 * detuning
        if not 0 < chi / reachable <= 1:
            raise no_coupling_gives(chi, reachable, "a qubit")
        return tuple(Qubit(name, weakest, detuning, chi) for name in names)
    check_dispersive("the transition", max(couplings), detuning, "detuning")
    return tuple(
        Qubit(name, g, detuning, factor * g**2 / detuning)
        for name, g in zip(names, couplings, strict=True)
    )


def _moment(qubits: Sequence[Qubit], power: int) -> float:
    """The mean of g^power / Δ^(power - 1)."""
    return fmean(qubit.detuning * (qubit.g / qubit.detuning) ** power for qubit in qubits)


def two_level_model(
    names: Sequence[str], couplings: Sequence[float], chi: float, detuning: float, loss: float
) -> EffectiveModel:
    """H = g (a σ+ + a† σ-) for each qubit, in a mode whose photon number decays at `loss`.

    The exchange through the mode, (g²/Δ)(J² - Jz²), acts as a ZZ, because J² does nothing to a
    permutation-invariant state. The two registers are taken to be tuned apart.
    """
    qubits = _qubits(names, couplings, chi, detuning, 2)
    second, fourth, sixth = (_moment(qubits, power) for power in (2, 4, 6))
    derived = (
        Derived("device.chi", 2 * second, "2g²/Δ"),
        Derived("device.chi_prime", -4 * fourth, "-4g⁴/Δ³"),
        Derived("device.kerr", 0.0, "the two states' Kerr terms are opposite"),
        Derived("device.zz", -2 * second, "-chi, the exchange through the mode"),
        Derived("device.zz_between", 0.0, "the registers are taken to be tuned apart"),
        Derived("noise.collective_relaxation", loss * second / detuning, "Purcell decay, κ g²/Δ²"),
    )
    neglected = (
        NeglectedTerm(f"{_THIRD_ORDER}, 4g⁶n³/Δ⁵", 4 * sixth, 3),
        NeglectedTerm("the other qubits' effect on chi, 4N g⁴n/Δ³", 4 * len(qubits) * fourth, 1),
    )
    return EffectiveModel(qubits, derived, neglected)


def atom_model(
    names: Sequence[str], couplings: Sequence[float], chi: float, detuning: float, linewidth: float
) -> EffectiveModel:
    """H = g (a |e><1| + a† |1><e|) for each atom, where |e> has the full width `linewidth`."""
    qubits = _qubits(names, couplings, chi, detuning, -1)
    if linewidth > LARGEST_MIXING_ANGLE * abs(detuning):
        raise SheetError(
            f"is only {abs(detuning) / linewidth:.2g} linewidths, so the atoms are resonant with "
            f"the mode: a dispersive shift needs at least {1 / LARGEST_MIXING_ANGLE:g}",
            "detuning",
        )
    second, fourth, sixth = (_moment(qubits, power) for power in (2, 4, 6))
    count = len(qubits)
    derived = (
        Derived("device.chi", -second, "-g²/Δ"),
        Derived("device.chi_prime", 2 * fourth, "2g⁴/Δ³"),
        Derived("device.kerr", count * fourth, f"N g⁴/Δ³, with N = {count}"),
        *(
            Derived(key, 0.0, "atoms interact only through photons that are in the mode")
            for key in ("device.zz", "device.zz_between")
        ),
        Derived("noise.scattering", linewidth * second / detuning, "γ g²/Δ²"),
    )
    neglected = (
        NeglectedTerm(f"{_THIRD_ORDER}, 2g⁶n³/Δ⁵", 2 * sixth, 3),
        # From k - 1 to k atoms in |1>, k(k - 1) grows by at most 2(N - 1).
        NeglectedTerm("(g⁴/Δ³) k(k - 1) n, with k atoms in |1>", 2 * (count - 1) * fourth, 1),
        NeglectedTerm("the fourth-order part of chi, g⁴n/Δ³", fourth, 1),
    )
    return EffectiveModel(qubits, derived, neglected)
