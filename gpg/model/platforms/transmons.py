"""Transmons in one mode, from the dressed levels of their cosine potentials.

H = Σ (4 E_C n² - E_J cos φ) + ω a†a + Σ g (n / |n₀₁|)(a + a†), with its counter-rotating terms.
Single transmons and pairs are diagonalised with the mode. Frequencies are bare.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from itertools import combinations, permutations
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq, linear_sum_assignment

from gpg.arrays import Real
from gpg.model.platforms.effective import (
    LARGEST_MIXING_ANGLE,
    Derived,
    EffectiveModel,
    Mixing,
    NeglectedTerm,
    Qubit,
    SheetError,
    check_dispersive,
    no_coupling_gives,
)

# The range of E_J/E_C, and charge states that are enough for its upper end.
_ENERGY_RATIOS = 20.0, 1e4
_CHARGES = np.arange(-40.0, 41.0)
# The levels and Fock states that are kept, for one transmon and for a pair.
_LEVELS, _PHOTONS = 8, 8
_LEVELS_OF_A_PAIR, _PHOTONS_OF_A_PAIR = 5, 4
# As a share of the mode's frequency. The dressed levels are rounded to about 1e-15 of that.
_SMALLEST_CHI = 1e-13


class Transmon(NamedTuple):
    """Its levels above the ground state, and its charge operator between them over |n₀₁|."""

    energies: Real
    charge: Real


def _cosine_levels(energy_ratio: float) -> Transmon:
    """For this E_J/E_C and no offset charge, with energies in units of E_C."""
    tunnelling = np.full(len(_CHARGES) - 1, -energy_ratio / 2)
    energies, states = eigh_tridiagonal(
        4 * _CHARGES**2, tunnelling, select="i", select_range=(0, _LEVELS - 1)
    )
    charge = states.T @ (_CHARGES[:, None] * states)
    return Transmon(energies - energies[0], charge / abs(charge[0, 1]))


@lru_cache(maxsize=256)
def transmon(frequency: float, anharmonicity: float) -> Transmon:
    """The transmon whose E_J and E_C give this 0-1 frequency and anharmonicity."""

    def relative_anharmonicity(energy_ratio: float) -> float:
        energies = _cosine_levels(energy_ratio).energies
        return float(energies[2] / energies[1] - 2)

    wanted = anharmonicity / frequency
    strongest, weakest = map(relative_anharmonicity, _ENERGY_RATIOS)
    if not strongest <= wanted <= weakest:
        raise SheetError(
            f"is {wanted:.2%} of a qubit's frequency, but a transmon's lies between "
            f"{strongest:.1%} and {weakest:.2%}",
            "anharmonicity",
        )
    levels = _cosine_levels(brentq(lambda x: relative_anharmonicity(x) - wanted, *_ENERGY_RATIOS))
    return Transmon(levels.energies * frequency / levels.energies[1], levels.charge)


def _dressed_levels(
    coupled: Sequence[tuple[Transmon, float]], mode_frequency: float, levels: int, photons: int
) -> Real:
    """The eigenenergies of the mode with these transmons, each of which comes with its g.

    The axes are each transmon's level and the photon number, of the bare state that the eigenstate
    most resembles.
    """
    sizes = *[levels] * len(coupled), photons

    def embedded(operators: dict[int, Real]) -> Real:
        factors = [operators.get(axis, np.eye(size)) for axis, size in enumerate(sizes)]
        return reduce(lambda left, right: np.asarray(np.kron(left, right), float), factors)

    mode, lowering = len(coupled), np.diag(np.sqrt(np.arange(1.0, photons)), 1)
    hamiltonian = embedded({mode: mode_frequency * lowering.T @ lowering})
    for axis, ((energies, charge), g) in enumerate(coupled):
        hamiltonian += embedded({axis: np.diag(energies[:levels])})
        hamiltonian += embedded({axis: g * charge[:levels, :levels], mode: lowering + lowering.T})
    eigenvalues, eigenstates = np.linalg.eigh(hamiltonian)
    _, assigned = linear_sum_assignment(eigenstates**2, maximize=True)
    dressed: Real = eigenvalues[assigned].reshape(sizes)
    return dressed


class _Shifts(NamedTuple):
    """Differences in the photon number: `chi` is the first of the qubit's frequency, `chi_prime`
    the second and `third_order` the third. `kerr` is the second of the mean of both levels."""

    chi: float
    chi_prime: float
    third_order: float
    kerr: float


def _shifts(one: Transmon, g: float, mode_frequency: float) -> _Shifts:
    ground, excited = _dressed_levels([(one, g)], mode_frequency, _LEVELS, _PHOTONS)[:2]
    chi, chi_prime, third_order = (np.diff(excited - ground, order)[0] for order in (1, 2, 3))
    kerr = np.diff(excited + ground, 2)[0] / 2
    return _Shifts(float(chi), float(chi_prime), float(third_order), float(kerr))


def _zz(pair: Sequence[tuple[Transmon, float]], mode_frequency: float) -> float:
    dressed = _dressed_levels(pair, mode_frequency, _LEVELS_OF_A_PAIR, _PHOTONS_OF_A_PAIR)
    return float(dressed[1, 1, 0] - dressed[1, 0, 0] - dressed[0, 1, 0] + dressed[0, 0, 0])


def _transitions(name: str, one: Transmon, g: float, mode_frequency: float) -> Iterator[Mixing]:
    """The 0-1 and then the 1-2 transition, each against the mode."""
    for low in (0, 1):
        detuning = float(one.energies[low + 1] - one.energies[low]) - mode_frequency
        coupling = g * abs(float(one.charge[low, low + 1]))
        yield Mixing(f"the {low}-{low + 1} transition of {name}", "the mode", coupling, detuning)


def _coupling(name: str, one: Transmon, g: float, chi: float, mode_frequency: float) -> float:
    """`g` if it is dispersive, or without one the g that gives `chi`."""
    transitions = list(_transitions(name, one, 1.0, mode_frequency))
    nearest = min(
        transitions, key=lambda transition: abs(transition.detuning) / transition.coupling
    )
    if abs(nearest.detuning) < 1e-6 * mode_frequency:
        raise SheetError(f"{nearest.first} is resonant with the mode", "qubit_frequency")
    if g:
        check_dispersive(nearest.first, g * nearest.coupling, nearest.detuning, "g")
        if abs(_shifts(one, g, mode_frequency).chi) < _SMALLEST_CHI * mode_frequency:
            cause = "gives a chi too small to be told from rounding in the dressed levels"
            raise SheetError(cause, "g")
        return g
    strongest = LARGEST_MIXING_ANGLE * abs(nearest.detuning) / nearest.coupling

    def chi_at(squared_share: float) -> float:
        return _shifts(one, strongest * math.sqrt(squared_share), mode_frequency).chi

    if not 0 < chi / (reachable := chi_at(1)) <= 1:
        raise no_coupling_gives(chi, reachable, name)
    if chi / reachable < 1e-7:
        raise SheetError("is too small to be told from rounding in the dressed levels", "chi")
    return strongest * math.sqrt(brentq(lambda x: chi_at(x) - chi, 0, 1, rtol=1e-9))


def _collisions(transitions: Sequence[Sequence[Mixing]]) -> Iterator[Mixing]:
    """Each qubit's 0-1 transition against the others' 0-1 and 1-2, coupled through the mode."""
    alike = ((first[0], second[0]) for first, second in combinations(transitions, 2))
    unlike = ((first[0], second[1]) for first, second in permutations(transitions, 2))
    for one, other in (*alike, *unlike):
        exchange = one.coupling * other.coupling * (1 / one.detuning + 1 / other.detuning) / 2
        if exchange:
            yield Mixing(one.first, other.first, exchange, one.detuning - other.detuning)


@lru_cache(maxsize=64)
def _lossless_model(
    names: tuple[str, ...],
    couplings: tuple[float, ...],
    chi: float,
    frequencies: tuple[float, ...],
    mode_frequency: float,
    anharmonicity: float,
) -> EffectiveModel:
    qubits, coupled, shifts, transitions = [], [], [], []
    for name, frequency, g in zip(names, frequencies, couplings or [0.0] * len(names), strict=True):
        one = transmon(frequency, anharmonicity)
        g = _coupling(name, one, g, chi, mode_frequency)
        coupled.append((one, g))
        shifts.append(_shifts(one, g, mode_frequency))
        transitions.append(list(_transitions(name, one, g, mode_frequency)))
        qubits.append(Qubit(name, g, frequency - mode_frequency, chi or shifts[-1].chi))
    if len({qubit.chi > 0 for qubit in qubits}) > 1:
        raise SheetError(
            "gives some qubits a positive chi and others a negative", "qubit_frequency"
        )

    within: list[float] = []
    between: list[float] = []
    registers = [name.partition("[")[0] for name in names]
    for i, k in combinations(range(len(names)), 2):
        pairs = within if registers[i] == registers[k] else between
        pairs.append(_zz([coupled[i], coupled[k]], mode_frequency))

    mean = "dressed levels, the mean over the qubits"
    derived = [
        Derived("device.chi", chi or fmean(s.chi for s in shifts), "platform.chi" if chi else mean),
        Derived("device.chi_prime", fmean(s.chi_prime for s in shifts), mean),
        Derived(
            "device.kerr",
            sum(s.kerr for s in shifts),
            f"dressed levels, the sum over {len(names)} qubits",
        ),
        *(
            Derived(key, fmean(pairs), f"dressed levels, the mean over {len(pairs)} pairs")
            for key, pairs in (("device.zz", within), ("device.zz_between", between))
            if pairs
        ),
        Derived("device.anharmonicity", anharmonicity, "platform.anharmonicity"),
    ]
    third_order = max((s.third_order for s in shifts), key=abs) / 6
    return EffectiveModel(
        tuple(qubits),
        tuple(derived),
        (NeglectedTerm("the shift of third order in the photon number", third_order, 3),),
        pair_zz=(*within, *between),
        collisions=tuple(_collisions(transitions)),
        upper_transitions=tuple(upper for _, upper in transitions),
    )


def transmon_model(
    names: Sequence[str],
    couplings: Sequence[float],
    chi: float,
    frequencies: Sequence[float],
    mode_frequency: float,
    anharmonicity: float,
    loss: float,
) -> EffectiveModel:
    """Either `couplings` has each qubit's g, or each g is solved for this `chi`."""
    model = _lossless_model(
        tuple(names), tuple(couplings), chi, tuple(frequencies), mode_frequency, anharmonicity
    )
    purcell = loss * fmean(qubit.participation for qubit in model.qubits)
    decay = Derived("noise.relaxation", purcell, "Purcell decay, the mean of κ g²/Δ²")
    return replace(model, derived=(*model.derived, decay))
