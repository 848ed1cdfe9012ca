"""The master equation, as data: each term is a rate, an operator on the spins and one on the mode.

The general integrator plays any such terms. A faster method asks for each term's `Form`, which
follows from its operators alone, and steps aside for a form that it does not know.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias

from gpg.model.device import Device, Environment, Noise, Offsets

# A matrix on one qubit, in the basis |0>, |1>.
QubitOperator: TypeAlias = tuple[tuple[complex, complex], tuple[complex, complex]]
Z: QubitOperator = ((-0.5, 0), (0, 0.5))
EXCITED: QubitOperator = ((0, 0), (0, 1))
SIGMA_MINUS: QubitOperator = ((0, 1), (0, 0))
SIGMA_PLUS: QubitOperator = ((0, 0), (1, 0))

# Σ c a†^p a^q, as rows (p, q, c).
Polynomial: TypeAlias = tuple[tuple[int, int, complex], ...]
ONE: Polynomial = ((0, 0, 1),)
A: Polynomial = ((0, 1, 1),)
A_DAGGER: Polynomial = ((1, 0, 1),)
NUMBER: Polynomial = ((1, 1, 1),)
# a†²a²/2, the number of pairs of photons.
PHOTON_PAIRS: Polynomial = ((2, 2, 0.5),)


class Spins(NamedTuple):
    """An operator on the spins, built from one qubit's `operator` A and its sum S over a register.

    With "each", every qubit has its own term with A. With "sum" and "square", every register has a
    term with S or S². With "between", there is one term with the product of both registers' S.
    """

    over: Literal["each", "sum", "square", "between"]
    operator: QubitOperator


class Form(IntEnum):
    """The structures that a faster method can exploit. `_FORMS` has their operators."""

    PRECESSION = auto()
    SPIN_INTERACTION = auto()
    FREQUENCY = auto()
    NONLINEARITY = auto()
    LOSS = auto()
    HEATING = auto()
    MODE_DEPHASING = auto()
    DEPHASING = auto()
    COLLECTIVE_DEPHASING = auto()
    RELAXATION = auto()
    EXCITATION = auto()
    OTHER = auto()


_FORMS = {
    ("device", Spins("each", Z), ONE): Form.PRECESSION,
    ("device", Spins("square", Z), ONE): Form.SPIN_INTERACTION,
    ("device", Spins("between", Z), ONE): Form.SPIN_INTERACTION,
    ("device", None, NUMBER): Form.FREQUENCY,
    ("device", Spins("each", Z), NUMBER): Form.FREQUENCY,
    ("device", None, PHOTON_PAIRS): Form.NONLINEARITY,
    ("device", Spins("each", Z), PHOTON_PAIRS): Form.NONLINEARITY,
    ("noise", None, A): Form.LOSS,
    ("noise", None, A_DAGGER): Form.HEATING,
    ("noise", None, NUMBER): Form.MODE_DEPHASING,
    ("noise", Spins("each", Z), ONE): Form.DEPHASING,
    ("noise", Spins("sum", Z), ONE): Form.COLLECTIVE_DEPHASING,
    ("noise", Spins("each", SIGMA_MINUS), ONE): Form.RELAXATION,
    ("noise", Spins("each", SIGMA_PLUS), ONE): Form.EXCITATION,
}
# These are diagonal in the weights and the photon number, and so are a branch's energy.
ENERGIES = frozenset({Form.PRECESSION, Form.SPIN_INTERACTION, Form.FREQUENCY, Form.NONLINEARITY})
SPIN_DEPHASINGS = frozenset({Form.DEPHASING, Form.COLLECTIVE_DEPHASING})
SPIN_FLIPS = frozenset({Form.RELAXATION, Form.EXCITATION})


@dataclass(frozen=True, eq=False)
class Term:
    """rate·L in the Hamiltonian if `key` is of the device, or rate·D[L] if it is of the noise.

    L is `spins` ⊗ `mode`. `rate` takes that section and a qubit's offsets. A term with both parts
    is also multiplied by its register's coupling factor, or for a jump by that factor's size.
    """

    key: str
    rate: Callable[[Any, Offsets], float]
    spins: Spins | None = None
    mode: Polynomial = ONE

    @cached_property
    def is_jump(self) -> bool:
        return self.key.startswith("noise.")

    @cached_property
    def form(self) -> Form:
        return _FORMS.get((self.key.partition(".")[0], self.spins, self.mode), Form.OTHER)

    def coupling_factor(self, *couplings: float) -> float:
        """The factor on its rate, from the coupling factors of the registers that it acts on."""
        factor = math.prod(couplings) if self.spins and self.mode != ONE else 1.0
        return abs(factor) if self.is_jump else factor

    @cached_property
    def joins_registers(self) -> bool:
        return self.spins is not None and self.spins.over == "between"

    @cached_property
    def weight_change(self) -> int | None:
        """By how much the qubit operator raises the weight, or None if that is not definite."""
        matrix = self.spins.operator if self.spins else Z
        changes = {row - column for row in (0, 1) for column in (0, 1) if matrix[row][column]}
        return changes.pop() if len(changes) == 1 else None

    @property
    def is_symmetric_about_z(self) -> bool:
        """Whether it commutes with a rotation of a whole register about z."""
        return self.weight_change == 0 or (self.is_jump and self.weight_change is not None)

    @property
    def commutes_with_dephasing(self) -> bool:
        """Whether it commutes with the rotation of any one qubit about z."""
        local = self.spins is None or self.spins.over == "each"
        return self.is_symmetric_about_z and (local or self.weight_change == 0)

    @property
    def acts_on_the_vacuum(self) -> bool:
        """Whether its operator on the mode has a part that needs no photon."""
        return self.mode != ONE and any(not lowering for _, lowering, _ in self.mode)

    @property
    def disturbs_weight_zero(self) -> bool:
        """Whether a register in weight 0 does more under this term than add to the energy."""
        if self.spins is None or self.form is not Form.OTHER:
            return self.form is Form.EXCITATION
        return any(row[0] for row in self.spins.operator)


# fmt: off
TERMS = (
    Term("device.chi", lambda d, q: d.full_chi * (1 + q.chi), Spins("each", Z), NUMBER),
    Term("device.chi_prime", lambda d, _: d.chi_prime, Spins("each", Z), PHOTON_PAIRS),
    Term("device.qubit_detuning", lambda d, q: d.qubit_detuning + q.qubit_frequency,
         Spins("each", Z)),
    Term("device.detuning", lambda d, _: d.detuning, mode=NUMBER),
    Term("device.kerr", lambda d, _: d.kerr, mode=PHOTON_PAIRS),
    # The sum of z z' over a register's pairs is Jz²/2, less a constant.
    Term("device.zz", lambda d, _: d.zz / 2, Spins("square", Z)),
    Term("device.zz_between", lambda d, _: d.zz_between, Spins("between", Z)),
    Term("noise.loss", lambda n, _: n.loss * (1 + n.thermal_photons), mode=A),
    Term("noise.thermal_photons", lambda n, _: n.loss * n.thermal_photons, mode=A_DAGGER),
    Term("noise.mode_dephasing", lambda n, _: 2 * n.mode_dephasing, mode=NUMBER),
    Term("noise.dephasing", lambda n, q: 2 * n.dephasing * (1 + q.dephasing), Spins("each", Z)),
    Term("noise.collective_dephasing", lambda n, _: 2 * n.collective_dephasing, Spins("sum", Z)),
    Term("noise.relaxation",
         lambda n, q: n.relaxation * (1 + q.relaxation) * (1 - n.excited_population),
         Spins("each", SIGMA_MINUS)),
    Term("noise.excited_population",
         lambda n, q: n.relaxation * (1 + q.relaxation) * n.excited_population,
         Spins("each", SIGMA_PLUS)),
    Term("noise.collective_relaxation", lambda n, _: n.collective_relaxation,
         Spins("sum", SIGMA_MINUS)),
    Term("noise.scattering", lambda n, _: n.scattering * (1 - n.raman_share),
         Spins("each", EXCITED), A),
    Term("noise.raman_share", lambda n, _: n.scattering * n.raman_share,
         Spins("each", SIGMA_MINUS), A),
)
# fmt: on

NOMINAL = Offsets()


class Equation:
    """The terms that act on one device. Equal ones are one object, so it is quick to look up."""

    def __init__(self, device: Device, noise: Noise, terms: tuple[Term, ...]) -> None:
        self.device, self.noise, self.terms = device, noise, terms
        self.forms = frozenset(term.form for term in terms)
        self.on_spins_alone = tuple(term for term in terms if term.mode == ONE)
        self.joins_registers = any(term.joins_registers for term in terms)
        self._parts: dict[frozenset[Form], Equation] = {self.forms: self}
        self._rates: dict[tuple[Form, Offsets], float] = {}

    def rate(self, term: Term, offsets: Offsets = NOMINAL) -> float:
        """The term's rate for a qubit with these offsets, without any coupling factor."""
        return float(term.rate(self.noise if term.is_jump else self.device, offsets))

    def total_rate(self, form: Form, offsets: Offsets = NOMINAL) -> float:
        """The sum over the terms of a form that has only one operator."""
        if (form, offsets) not in self._rates:
            rates = (self.rate(term, offsets) for term in self.terms if term.form is form)
            self._rates[form, offsets] = sum(rates, 0.0)
        return self._rates[form, offsets]

    def only(self, forms: Collection[Form]) -> "Equation":
        if (kept := self.forms.intersection(forms)) not in self._parts:
            terms = tuple(term for term in self.terms if term.form in kept)
            self._parts[kept] = Equation(self.device, self.noise, terms)
        return self._parts[kept]

    @cached_property
    def apart(self) -> tuple["Equation", "Equation"]:
        """The terms on the spins alone, and those on the mode alone."""
        on_mode = tuple(term for term in self.terms if term.spins is None)
        spins, mode = (
            Equation(self.device, self.noise, terms) for terms in (self.on_spins_alone, on_mode)
        )
        return spins, mode

    @cached_property
    def mode_damping(self) -> float:
        """The rate at which a coherent state's photon number decays."""
        return self.total_rate(Form.LOSS) - self.total_rate(Form.HEATING)

    @cached_property
    def commutes_with_dephasing(self) -> bool:
        """If so, dephasing may be played later, and populations do not depend on coherences."""
        return all(term.commutes_with_dephasing for term in self.terms)

    @cached_property
    def is_symmetric_about_z(self) -> bool:
        """Whether all terms are. Then any equatorial rotation may be played about x."""
        return all(term.is_symmetric_about_z for term in self.terms)

    @cached_property
    def disturbs_weight_zero(self) -> bool:
        return any(term.disturbs_weight_zero for term in self.terms)

    @cached_property
    def fills_the_vacuum(self) -> bool:
        """Whether the mode has photons before it is first driven."""
        return bool(self.noise.thermal_photons) or any(t.acts_on_the_vacuum for t in self.terms)


@lru_cache(maxsize=256)
def equation_of(environment: Environment) -> Equation:
    """The terms whose rate is not 0 for every qubit."""
    device, noise, listed = environment.device, environment.noise, environment.variation.listed
    return _equation(device, noise, frozenset({NOMINAL, *listed(0), *listed(1)}))


@lru_cache(maxsize=256)
def _equation(device: Device, noise: Noise, offsets: frozenset[Offsets]) -> Equation:
    present = dict.fromkeys(
        term
        for term in TERMS
        for qubit in offsets
        if term.rate(noise if term.is_jump else device, qubit)
    )
    return Equation(device, noise, tuple(present))
