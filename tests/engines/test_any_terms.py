"""A term that is added to the model's table alone is played, whatever its operators are."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
import qutip
from random_schedules import random_state

import gpg
from gpg import Couple, Displace, Homodyne, Rotate, Wait
from gpg.engines.estimate.gradient import Expectation, estimate
from gpg.model import terms
from gpg.model.device import Calibration, Environment
from gpg.model.ensemble import Member
from gpg.model.program import Node, Step
from gpg.model.terms import A_DAGGER, NUMBER, ONE, SIGMA_MINUS, SIGMA_PLUS, A, Spins, Term, Z

X = ((0, 0.5), (0.5, 0))
LEVELS, QUBITS = 16, (2, 1)
# Each is rows of (section, rate, operator on the spins, operator on the mode).
NEW_TERMS = {
    "collective excitation": [("noise", 0.1, Spins("sum", SIGMA_PLUS), ONE)],
    "bit flips": [("noise", 0.2, Spins("each", X), ONE)],
    "two-photon loss": [("noise", 0.05, None, ((0, 2, 1),))],
    "a stray field": [("device", 0.3, Spins("each", X), ONE)],
    "a sixth-order Kerr": [("device", 0.01, None, ((3, 3, 1),))],
    "a squeezing drive": [("device", 0.05, None, ((2, 0, 1), (0, 2, 1)))],
    "a shift of pairs": [("device", 0.2, Spins("square", Z), NUMBER)],
    "exchange between registers": [("device", 0.4, Spins("between", X), ONE)],
    "joint decay": [("noise", 0.3, Spins("between", SIGMA_MINUS), ONE)],
    "an exchange with the mode": [
        ("device", 0.15, Spins("each", SIGMA_PLUS), A),
        ("device", 0.15, Spins("each", SIGMA_MINUS), A_DAGGER),
    ],
    "a second loss": [("noise", 0.1, None, A)],
}
PULSES = (
    Rotate(0.9, 0.4, 0.2),
    Wait(0.3),
    Displace(0.5, 0.1),
    Couple(0.4, "both"),
    Rotate(math.pi, 0.7),
    Couple(0.3),
    Rotate(1.3, 2.0, 0.2, True, "both"),
    Rotate(math.pi + 0.02, 1.0, 0.1, register="ancilla"),
    Displace(-0.3j),
    Couple(0.3, "ancilla"),
    Wait(0.2),
)


@pytest.fixture
def add_terms(monkeypatch):
    def add(rows):
        new = (Term(f"{key}.new", lambda *_, r=rate: r, *rest) for key, rate, *rest in rows)
        monkeypatch.setattr(terms, "TERMS", (*terms.TERMS, *new))

    caches = terms.equation_of, terms._equation
    [cache.cache_clear() for cache in caches]
    yield add
    [cache.cache_clear() for cache in caches]


def by_qutip(rows, schedule):
    """The data's populations, its coherence between weights 0 and 2, and the photon number."""
    sizes, registers = [2] * sum(QUBITS) + [LEVELS], [(0, 1), (2,)]

    def on(place, matrix):
        return qutip.expand_operator(qutip.Qobj(np.array(matrix, complex)), sizes, place).to("csr")

    a = on(3, qutip.destroy(LEVELS).full())

    def operators(spins, mode, couplings):
        light = sum(c * a.dag() ** p * a**q for p, q, c in mode)
        if spins is None:
            return [(1, light)]
        each = [[on(i, spins.operator) for i in own] for own in registers]
        factors, sums = couplings if mode != ONE else (1, 1), [sum(own) for own in each]
        if spins.over == "between":
            return [(math.prod(factors), sums[0] * sums[1] * light)]
        each = {"each": each, "sum": [[s] for s in sums], "square": [[s * s] for s in sums]}
        pairs = zip(factors, each[spins.over], strict=True)
        return [(c, one * light) for c, own in pairs for one in own]

    zero, middle, two = schedule.initial
    data = qutip.Qobj(np.array([zero, middle / 2**0.5, middle / 2**0.5, two]), [[2, 2], [1]])
    ancilla = qutip.Qobj(np.array(schedule.ancilla_initial or (1, 0)))
    state = qutip.ket2dm(qutip.tensor(data, ancilla, qutip.basis(LEVELS)))
    rows = [
        *rows,
        ("device", 1.0, Spins("each", Z), NUMBER),
        ("device", 0.2, Spins("each", Z), ONE),
    ]
    rows.append(("noise", 0.1, Spins("each", Z), ONE))
    for pulse in schedule.pulses:
        named = [getattr(pulse, "register", "") in (own, "both") for own in ("data", "ancilla")]
        couplings = [own * getattr(pulse, "coupled", True) for own in named]
        drive = 1j * getattr(pulse, "amplitude", 0) * a.dag()
        for register in np.flatnonzero(named) if isinstance(pulse, Rotate) else ():
            lowering = sum(on(i, SIGMA_MINUS) for i in registers[register])
            drive += pulse.angle / 2 * cmath.exp(1j * pulse.phase) * lowering
        hamiltonian, jumps = drive + drive.dag(), []
        for section, rate, spins, mode in rows:
            for factor, operator in operators(spins, mode, couplings):
                if section == "device":
                    hamiltonian += pulse.duration * rate * factor * operator
                else:
                    jumps.append(math.sqrt(pulse.duration * rate * factor) * operator)
        options = {"atol": 1e-11, "rtol": 1e-10}
        state = qutip.mesolve(hamiltonian, state, [0, 1], jumps, options=options).states[-1]
    reduced = state.ptrace([0, 1]).full()
    return reduced[0, 0].real, reduced[3, 3].real, reduced[0, 3], qutip.expect(a.dag() * a, state)


@pytest.mark.parametrize("resting", [False, True])
@pytest.mark.parametrize("name", NEW_TERMS)
def test_a_new_term_is_played(name, resting, add_terms):
    rng = np.random.default_rng(0)
    schedule = gpg.Schedule(
        2, random_state(rng, 3), PULSES, gpg.Device(qubit_detuning=0.2), gpg.Noise(dephasing=0.05),
        1, None if resting else random_state(rng, 2), tolerance=1e-5,
    )  # fmt: skip
    add_terms(NEW_TERMS[name])
    played, expected = gpg.play(schedule), by_qutip(NEW_TERMS[name], schedule)
    block = played.symmetric_block
    found = block[0, 0], block[2, 2], block[0, 2], played.photons
    np.testing.assert_allclose(found, expected, rtol=0, atol=played.numerical_error + 1e-7)
    assert played.numerical_error <= 1e-5
    assert np.abs(np.subtract(expected, by_qutip([], schedule))).max() > 1e-4


@pytest.mark.parametrize("engine", ["closed_form", "qutip"])
def test_an_engine_that_cannot_play_a_new_term_names_it(engine, add_terms):
    add_terms(NEW_TERMS["two-photon loss"])
    schedule = gpg.Schedule(1, (1, 0), (Displace(1), Couple(1), Homodyne()))
    with pytest.raises(gpg.InputError, match=r"noise\.new"):
        gpg.play(replace(schedule, engine=engine))


def test_the_estimate_for_tuning_refuses_a_term_that_it_would_leave_out(add_terms):
    add_terms(NEW_TERMS["two-photon loss"])
    tree, state = Node((Step("gate", (Displace(1), Couple(1))),)), np.eye(2)[None] / 2
    expectation = Expectation(tree, (1, 0), (state, None), lambda _: [(state, None)])
    with pytest.raises(gpg.InputError, match=r"noise\.new: tune has no estimate"):
        estimate(expectation, Member(1.0, Calibration(), Environment()))
