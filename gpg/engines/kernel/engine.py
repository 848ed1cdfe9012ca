"""The kernel behind the engines' interface: it chooses the steps, and the driver plays them."""

from collections.abc import Callable, Sequence

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.closed_form.engine import by_element, by_register
from gpg.engines.excursion import CountPhotons, Excursion
from gpg.engines.interface import Evolution, Influence, InfluenceTerm
from gpg.engines.kernel import forecast
from gpg.engines.kernel.density import Density, ExactStep
from gpg.engines.kernel.driver import KernelStep, drive, total_work
from gpg.engines.kernel.frames import thermal_levels
from gpg.engines.kernel.general.steps import GeneralStep
from gpg.engines.kernel.jumps.kraus_step import KrausStep
from gpg.engines.kernel.jumps.pure_states import PureStates
from gpg.engines.kernel.rotation_step import RotationStep
from gpg.engines.spins.linear_maps import on_each_register
from gpg.engines.tolerance import EXCURSION, Account
from gpg.runtime.jit import interruptible

# An excursion's share of the default tolerance.
_USUAL_SHARE = 1e-8


class Kernel:
    name, symmetric = "kernel", True

    def objection(self, excursion: Excursion) -> str | None:
        return None

    def memory(self, excursion: Excursion, operators: int) -> float:
        return forecast.memory(excursion, operators)

    @interruptible()
    def evolve(self, states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
        before = excursion.involved_maps(0, excursion.start)
        states = on_each_register(before, states)
        if CountPhotons() in excursion.closings:
            # The photon number magnifies an error by the level at which it lies.
            warm = thermal_levels(excursion.environment.noise.thermal_photons, tolerance)
            tolerance /= forecast.levels_and_photons(excursion)[1] + warm
        inner = integrator_for(excursion, states, tolerance)(states, excursion, tolerance)

        @interruptible()
        def pull_back(observables: Complex, closing: int) -> Complex:
            assert inner.pull_back is not None
            return on_each_register(before, inner.pull_back(observables, closing), adjoint=True)

        return Evolution(inner.states, inner.error, pull_back)

    def factorises(self, excursion: Excursion) -> bool:
        if not _suits_pure_states(excursion) or not excursion.only_resets:
            return False
        count = excursion.branches().m.shape[1]
        return forecast.prefers_few_jumps(excursion, np.full(count, 1 / count), _USUAL_SHARE)

    @interruptible()
    def influence(self, excursion: Excursion, populations: Real, tolerance: float) -> Influence:
        played, error = _pure_states(excursion, populations, tolerance)
        factors = by_register(played.factors()[0], excursion)
        terms = [InfluenceTerm(*pair) for pair in zip(played.spin_jumps(), factors, strict=True)]
        return Influence(terms, error, played.afterwards())


def _suits_pure_states(excursion: Excursion) -> bool:
    only_segments = len(excursion.segments) == len(excursion.core)
    return only_segments and excursion.mixing is None and not excursion.port


def integrator_for(
    excursion: Excursion, states: Complex, tolerance: float
) -> Callable[[Complex, Excursion, float], Evolution]:
    """Chooses the quickest method. Each takes the states from where the interaction begins."""
    if not forecast.prefers_few_jumps(excursion, _populations(states, excursion), tolerance):
        return by_runge_kutta
    if _suits_pure_states(excursion):
        return by_pure_states
    return by_split_operator if excursion.mixing or excursion.reads_out else by_runge_kutta


def _populations(states: Complex, excursion: Excursion) -> Real:
    data, ancilla = (storage.populations for storage in excursion.core_storages)
    return np.asarray(np.abs(data @ states @ ancilla.T).max(axis=0).ravel())


def _pure_states(
    excursion: Excursion, populations: Real, tolerance: float
) -> tuple[PureStates, float]:
    account = Account(tolerance, total_work(excursion))
    drive(excursion, [played := PureStates(excursion, populations, account)])
    return played, account.error


def by_pure_states(states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
    played, error = _pure_states(excursion, _populations(states, excursion), tolerance)
    after, histories = played.afterwards(), played.spin_jumps()
    factors = by_element(played.factors(), excursion)
    closed = sum(
        on_each_register(maps, states) * factors[:, index, None]
        for index, maps in enumerate(histories)
    )

    def pull_back(observables: Complex, closing: int) -> Complex:
        seen = on_each_register(after, observables, adjoint=True)
        pairs = zip(histories, factors[closing].conj(), strict=True)
        return np.asarray(sum(on_each_register(maps, seen * f, True) for maps, f in pairs))

    return Evolution(list(on_each_register(after, np.asarray(closed))), error, pull_back)


def _on_a_density(
    states: Complex,
    excursion: Excursion,
    tolerance: float,
    fast_steps: Sequence[Callable[[Density], KernelStep]],
    cautious: bool,
) -> Evolution:
    # A reading through a port takes half of the tolerance.
    for_reading = tolerance / 2 * bool(excursion.port)
    account = Account(tolerance - for_reading, total_work(excursion))
    density = Density(excursion, states, account, cautious)
    drive(excursion, [step(density) for step in (ExactStep, *fast_steps, GeneralStep)])
    if excursion.port:
        from gpg.engines.kernel.port.reading import PortReading

        spins = PortReading(density, for_reading).closed()
    else:
        spins = [density.closed(closing) for closing in excursion.closings]
    after = excursion.involved_maps(excursion.stop)
    closed = [on_each_register(after, state) for state in spins]
    back = density.release()

    def pull_back(observables: Complex, closing: int) -> Complex:
        return back(on_each_register(after, observables, adjoint=True), excursion.closings[closing])

    # Registers that interact during a reading have not parted, so nothing is carried back there.
    return Evolution(closed, density.error, None if excursion.interacts_while_read else pull_back)


def by_split_operator(states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
    """Plays Kraus and rotation steps, and again with cautious cutoffs if the error is too large."""
    steps = KrausStep, RotationStep
    if excursion.reads_out:
        return _on_a_density(states, excursion, tolerance, steps, cautious=False)
    first = _on_a_density(states, excursion, EXCURSION.pulses * tolerance, steps, cautious=False)
    if first.error <= tolerance:
        return first
    return _on_a_density(states, excursion, tolerance, steps, cautious=True)


def by_runge_kutta(states: Complex, excursion: Excursion, tolerance: float) -> Evolution:
    return _on_a_density(states, excursion, tolerance, (), cautious=True)
