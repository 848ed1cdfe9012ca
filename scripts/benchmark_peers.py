"""The benchmark's gate in QuTiP and in dynamiqs.

Each function builds its operators once and returns what is timed: a call that plays the pulses and
gives the symmetric block by weight. The spins' basis runs from high m to low, as in QuTiP.
"""

import numpy as np
import qutip
from qutip import piqs


def _operators(schedule, levels, jx, jz):
    """The Hamiltonian, the loss operator, each instant pulse's unitary and the initial state."""
    spins, mode = qutip.qeye(jz.shape[0]), qutip.qeye(levels)
    a, device = qutip.destroy(levels), schedule["device"]
    hamiltonian = device["chi"] * (jz & a.dag() * a)
    hamiltonian += device.get("kerr", 0) / 2 * (spins & a.dag() ** 2 * a**2)
    steps = []
    for pulse in schedule["pulses"]:
        if pulse["op"] == "displace":
            steps.append((spins & qutip.displace(levels, complex(*pulse["amplitude"]))).to("csr"))
        elif pulse["op"] == "rotate":
            steps.append(((-1j * pulse["angle"] * jx).expm().tidyup(1e-12) & mode).to("csr"))
        else:
            steps.append(pulse["duration"])
    amplitudes = np.zeros(jz.shape[0], dtype=complex)
    amplitudes[: schedule["qubits"] + 1] = (np.array(schedule["initial"]) @ [1, 1j])[::-1]
    start = (qutip.Qobj(amplitudes) & qutip.basis(levels)).proj().to("dense")
    return hamiltonian, np.sqrt(schedule["noise"]["loss"]) * (spins & a), steps, start


def _symmetric_block(density, qubits, levels):
    size = len(density) // levels
    spins = np.einsum("anbn->ab", np.asarray(density).reshape(size, levels, size, levels))
    return spins[qubits::-1, qubits::-1]


def _player(steps, start, couple, qubits, levels):
    def play():
        state = start
        for step in steps:
            is_unitary = isinstance(step, qutip.Qobj)
            state = step @ (step @ state).dag() if is_unitary else couple(state, step)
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
        solver = qutip.MESolver(generator, options=options)
    else:
        solver = qutip.MESolver(hamiltonian, [loss], options=options)

    def couple(state, time):
        return solver.run(state, [0, time]).final_state

    return _player(steps, start, couple, qubits, levels)


def with_dynamiqs(schedule, levels, tolerance, method):
    """Loss only: dynamiqs has no permutation-invariant basis for local noise."""
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    jx, _, jz = qutip.jmat(schedule["qubits"] / 2)
    hamiltonian, loss, steps, start = _operators(schedule, levels, jx, jz)
    hamiltonian, loss = (dq.asqarray(one.full(), layout=dq.dia) for one in (hamiltonian, loss))
    solver = getattr(dq.method, method)(rtol=tolerance, atol=tolerance / 100)

    def couple(state, time):
        options = {"method": solver, "progress_meter": False}
        result = dq.mesolve(hamiltonian, [loss], state.full(), [0.0, time], **options)
        return qutip.Qobj(jax.device_get(result.final_state.to_jax()), dims=start.dims)

    return _player(steps, start, couple, schedule["qubits"], levels)
