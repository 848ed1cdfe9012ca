"""The benchmark's gates in QuTiP and in dynamiqs, and a stretch of its protocol in QuTiP.

Each function builds its operators once and returns what is timed: a call that plays the pulses and
gives the symmetric block by weight. The spins' basis runs from high m to low, as in QuTiP.
"""

import math

import numpy as np
import qutip
from qutip import piqs

from gpg.model.segments import lower


def _operators(schedule, levels, jx, jz):
    """The Hamiltonian, the loss operator, the steps and the initial state.

    A step is an instant pulse's unitary, or a coupled time and the area of any cosine drive.
    """
    spins, mode = qutip.qeye(jz.shape[0]), qutip.qeye(levels)
    a, device = qutip.destroy(levels), schedule["device"]
    hamiltonian = device["chi"] * (jz & a.dag() * a)
    hamiltonian += device.get("kerr", 0) / 2 * (spins & a.dag() ** 2 * a**2)
    steps = []
    for pulse in schedule["pulses"]:
        drive = None
        if pulse["op"] == "displace":
            amplitude = complex(*pulse["amplitude"])
            drive = spins & 1j * (amplitude * a.dag() - amplitude.conjugate() * a)
            unitary = spins & qutip.displace(levels, amplitude)
        elif pulse["op"] == "rotate":
            drive = pulse["angle"] * jx & mode
            unitary = (-1j * pulse["angle"] * jx).expm().tidyup(1e-12) & mode
        steps.append((pulse["duration"], drive) if "duration" in pulse else unitary.to("csr"))
    amplitudes = np.zeros(jz.shape[0], dtype=complex)
    amplitudes[: schedule["qubits"] + 1] = (np.array(schedule["initial"]) @ [1, 1j])[::-1]
    start = (qutip.Qobj(amplitudes) & qutip.basis(levels)).proj().to("dense")
    return hamiltonian, np.sqrt(schedule["noise"]["loss"]) * (spins & a), steps, start


def _symmetric_block(density, qubits, levels):
    size = len(density) // levels
    spins = np.einsum("anbn->ab", np.asarray(density).reshape(size, levels, size, levels))
    return spins[qubits::-1, qubits::-1]


def _player(steps, start, evolve, qubits, levels):
    def play():
        state = start
        for step in steps:
            is_unitary = isinstance(step, qutip.Qobj)
            state = step @ (step @ state).dag() if is_unitary else evolve(state, step)
        return _symmetric_block(state.full(), qubits, levels)

    return play


def with_qutip(schedule, levels, tolerance, method):
    """PIQS carries the local noise. Without any, the symmetric subspace is enough."""
    qubits, noise = schedule["qubits"], schedule["noise"]
    local = "dephasing" in noise
    jx, _, jz = piqs.jspin(qubits) if local else qutip.jmat(qubits / 2)
    hamiltonian, loss, steps, start = _operators(schedule, levels, jx, jz)
    options = {"method": method, "rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**6}
    if local:
        ensemble = piqs.Dicke(
            qubits, emission=noise["relaxation"], dephasing=2 * noise["dephasing"]
        )
        on_spins = qutip.super_tensor(ensemble.liouvillian(), qutip.to_super(qutip.qeye(levels)))
        generator = (qutip.liouvillian(hamiltonian, [loss]) + on_spins).to("csr")
    solvers = {}
    for step in steps:
        if isinstance(step, tuple):
            time, drive = step
            total = generator if local else hamiltonian
            if drive is not None:
                term = (qutip.liouvillian(drive) if local else drive).to("csr") / time
                total += qutip.QobjEvo(
                    [term, lambda t, time=time: 1 - math.cos(math.tau * t / time)]
                )
            solvers[id(step)] = qutip.MESolver(total, [] if local else [loss], options=options)

    def evolve(state, step):
        return solvers[id(step)].run(state, [0, step[0]]).final_state

    return _player(steps, start, evolve, qubits, levels)


def with_dynamiqs(schedule, levels, tolerance, method):
    """Loss only: dynamiqs has no permutation-invariant basis for local noise."""
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    jx, _, jz = qutip.jmat(schedule["qubits"] / 2)
    hamiltonian, loss, steps, start = _operators(schedule, levels, jx, jz)
    hamiltonian, loss = (dq.asqarray(one.full(), layout=dq.dia) for one in (hamiltonian, loss))
    solver = getattr(dq.method, method)(rtol=tolerance, atol=tolerance / 100)

    hamiltonians = {}
    for step in steps:
        if isinstance(step, tuple):
            time, drive = step
            hamiltonians[id(step)] = hamiltonian
            if drive is not None:
                term = dq.asqarray(drive.full() / time, layout=dq.dia)
                shaped = dq.modulated(
                    lambda t, time=time: 1 - jax.numpy.cos(math.tau * t / time), term
                )
                hamiltonians[id(step)] = hamiltonian + shaped

    def evolve(state, step):
        options = {"method": solver, "progress_meter": False}
        result = dq.mesolve(hamiltonians[id(step)], [loss], state.full(), [0.0, step[0]], **options)
        return qutip.Qobj(jax.device_get(result.final_state.to_jax()), dims=start.dims)

    return _player(steps, start, evolve, schedule["qubits"], levels)


# QuTiP's interpolation and steps need times that are not tiny numbers.
_NANOSECOND = 1e-9


def _driven_hamiltonian(schedule, data, ancilla, a):
    """For timed pulses on a fixed coupling, with their time in ns. A register is (Jx, Jy, Jz)."""
    device, times, drives, now = schedule.device, [], [], 0.0
    x = np.linspace(0, 1, 2000, endpoint=False)
    for segment in lower(schedule.pulses, device):
        turns = [turn.angle * np.exp(1j * turn.phase) if turn else 0 for turn in segment.rotations]
        areas = np.array([1j * segment.displacement, *turns], dtype=complex).view(float)
        duration = segment.duration / _NANOSECOND
        times.append(now + duration * x)
        drives.append(np.outer(areas, segment.envelope(x)) / duration)
        now += duration
    times, drives = np.concatenate(times), np.hstack(drives)
    static = device.chi * (data[2] + ancilla[2]) * a.dag() * a
    static += device.kerr / 2 * a.dag() ** 2 * a**2
    operators = a + a.dag(), 1j * (a.dag() - a), *data[:2], *ancilla[:2]
    terms = [[one, drive] for one, drive in zip(operators, drives, strict=True) if drive.any()]
    hamiltonian = qutip.QobjEvo([static * _NANOSECOND, *terms], tlist=times)
    return hamiltonian.to("csr"), now


# The longest step is half the shortest pulse, or the solver could pass one by.
_PROTOCOL_OPTIONS = {"method": "vern7", "rtol": 1e-6, "atol": 1e-8, "max_step": 1}
_PROTOCOL_OPTIONS |= {"nsteps": 10**7, "progress_bar": False}


def with_sesolve(schedule, levels):
    """Each register stays in its symmetric subspace, which an insertion would leave."""
    sizes = [schedule.qubits + 1, schedule.ancilla_qubits + 1, levels]
    data, ancilla = (
        [qutip.expand_operator(one, sizes, index) for one in qutip.jmat((sizes[index] - 1) / 2)]
        for index in (0, 1)
    )
    a = qutip.expand_operator(qutip.destroy(levels), sizes, 2)
    hamiltonian, duration = _driven_hamiltonian(schedule, data, ancilla, a)
    start = qutip.Qobj(np.array(schedule.initial)[::-1]) & qutip.basis(sizes[1:], [sizes[1] - 1, 0])
    solver = qutip.SESolver(hamiltonian, options=_PROTOCOL_OPTIONS)
    return lambda: solver.run(start, [0, duration]).final_state.ptrace(0).full()[::-1, ::-1]


def with_mcsolve(schedule, noise, levels, trajectories):
    """A single qubit's jump leaves the symmetric subspace, so all 2^N spin states are kept."""
    count = schedule.qubits + schedule.ancilla_qubits
    sizes = [2] * count + [levels]
    spins = [
        [qutip.expand_operator(one, sizes, index) for one in qutip.jmat(0.5)]
        for index in range(count)
    ]
    data, ancilla = (
        [sum(parts) for parts in zip(*register, strict=True)]
        for register in (spins[: schedule.qubits], spins[schedule.qubits :])
    )
    a = qutip.expand_operator(qutip.destroy(levels), sizes, count)
    jumps = [math.sqrt(noise.loss) * a]
    for x, y, z in spins:
        jumps += [math.sqrt(2 * noise.dephasing) * z, math.sqrt(noise.relaxation) * (x - 1j * y)]
    jumps = [math.sqrt(_NANOSECOND) * jump for jump in jumps]
    hamiltonian, duration = _driven_hamiltonian(schedule, data, ancilla, a)
    weights = [schedule.qubits - index.bit_count() for index in range(2**schedule.qubits)]
    amplitudes = [schedule.initial[k] / math.sqrt(math.comb(schedule.qubits, k)) for k in weights]
    start = qutip.Qobj(amplitudes, dims=[[2] * schedule.qubits, [1] * schedule.qubits])
    start &= qutip.basis(sizes[schedule.qubits :], [1] * schedule.ancilla_qubits + [0])
    # Without a stored state, which would be averaged into a density matrix.
    options = _PROTOCOL_OPTIONS | {"store_states": False}
    solver = qutip.MCSolver(hamiltonian, jumps, options=options)
    return lambda: solver.run(start, [0, duration], trajectories, e_ops=[data[2]], seeds=0)
