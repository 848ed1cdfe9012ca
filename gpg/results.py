"""What `run` and `play` return: the figures, their stamp, and their QuTiP forms."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from gpg.arrays import Complex
from gpg.config.arguments import TimeInSchedule, read_argument
from gpg.config.fields import Number
from gpg.config.schedule import load_schedule
from gpg.display import Tabulated
from gpg.engines.tree.play import Played
from gpg.engines.tree.trace import Trace, joint_state
from gpg.errors import InputError
from gpg.protocol.result import Score

if TYPE_CHECKING:
    from qutip import Qobj
    from xarray import Dataset

# A Qobj's dims do not tell spins from a mode, so the states made here say which they are.
SYSTEM_ATTRIBUTE = "gpg_system"


@dataclass(frozen=True, eq=False)
class RunResult(Score):
    """What `run` returns: a `Score`, and its stamp. [Commands](commands.md#run) lists every field.

    `config` is the resolved config: running it gives this result again. `optimal_fidelity` is the
    best that any noiseless recovery could do against the insertions and deletions. It is None in an
    experiment that has none.

    Examples:
        >>> result: gpg.RunResult = gpg.run({"code": [2, 2]})
        >>> print(round(result.optimal_fidelity, 6), result.warnings)
        1.0 []
    """

    warnings: list[str]
    version: str
    config: dict[str, Any] = field(repr=False)
    optimal_fidelity: float | None = None

    def to_qobj(self) -> "Qobj":
        """The logical channel as a QuTiP superoperator. It loses trace to leakage.

        Examples:
            >>> gpg.run({"code": [2, 2], "experiment": "encode"}).to_qobj().dims
            [[[2], [2]], [[2], [2]]]
        """
        import qutip

        qubits = {(4, 4): 1, (16, 16): 2}.get(self.transfer_matrix.shape)
        if qubits is None or len(self.state_fidelities) == 1:
            raise InputError("this experiment prepares one state, and has no logical channel")
        single = [qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
        paulis = [reduce(qutip.tensor, factors) for factors in product(single, repeat=qubits)]
        # QuTiP stacks a matrix's columns.
        vectors = np.array([pauli.full().ravel(order="F") for pauli in paulis]).T
        matrix = vectors @ self.transfer_matrix @ vectors.conj().T / 2**qubits
        return qutip.Qobj(matrix, dims=[paulis[0].dims] * 2, superrep="super")


@dataclass(frozen=True, eq=False)
class PlayResult(Played, Tabulated):
    r"""What `play` returns: the output register, given that every homodyne fell in its window.

    Attributes:
        probability: Of all the kept windows.
        photons: The final $\langle a^\dagger a \rangle$.
        weight_probabilities: Of shape `(N + 1,)`, from weight 0 up.
        j_probabilities: From the highest $j$ down.
        symmetric_block: $\langle D_k|\rho|D_{k'}\rangle$, of shape `(N + 1, N + 1)`.
        j_blocks: That block for each $j$, of shape `(2j + 1, 2j + 1)`.
        trace: With `times`, the [mean values](python.md#time-traces) over the dimension `time`.
        time_unit: `"s"` if the schedule has units, or else empty.
        schedule: The schedule in bare numbers: playing it gives this result again.

    Examples:
        >>> pulses = [gpg.Rotate("pi/2")]
        >>> played: gpg.PlayResult = gpg.play({"qubits": 2, "initial": [1, 0, 0], "pulses": pulses})
        >>> print(played.weight_probabilities.round(6))
        [0.25 0.5  0.25]
    """

    version: str
    schedule: dict[str, Any] = field(repr=False)
    trace: "Dataset | None" = None
    time_unit: str = ""

    def to_qobj(self) -> "Qobj":
        """`symmetric_block` as a QuTiP operator, in which `qutip.basis(N + 1, k)` has weight k.

        Examples:
            >>> print(gpg.play({"qubits": 2, "initial": [0, 1, 0], "pulses": []}).to_qobj().diag())
            [0. 1. 0.]
        """
        sizes = [len(self.symmetric_block)]
        if self.schedule.get("output") == "both":
            sizes = [len(self.weight_probabilities), self.schedule["ancilla_qubits"] + 1]
        return _state_of("spins", self.symmetric_block, sizes)

    def mode_state(self, time: object = None) -> "Qobj":
        r"""The mode's density matrix in Fock states, with all the spins traced out.

        $$\rho_\text{mode} = \operatorname{Tr}_\text{spins} \rho$$

        The schedule is played again for it, and the cutoff is chosen by the tolerance.

        Args:
            time: As one of the `times` of `play`. By default the end.

        Examples:
            >>> played = gpg.play({"qubits": 1, "initial": [1, 0], "pulses": [gpg.Displace(1)]})
            >>> print(played.mode_state().diag()[:3].round(4))
            [0.3679 0.3679 0.1839]
        """
        return self._state(time, None, with_spins=False)

    def joint_state(self, time: object = None, j: float | None = None) -> "Qobj":
        r"""The density matrix of one spin $j$ of the output register, and the mode.

        $$\langle j, m; n| \rho |j, m'; n'\rangle$$

        Its `dims` are `[2j + 1, levels]`, with $m$ rising. Its trace is the probability of that
        $j$, which is 1 unless single qubits are disturbed. With `output: both` the ancilla's
        symmetric block is a factor between the two, and `j` is the data's.

        Args:
            time: As one of the `times` of `play`. By default the end.
            j: By default the highest, $N/2$, whose states are the Dicke states.

        Examples:
            >>> pulses = gpg.conditional_displacement(1, 6)
            >>> joint = gpg.play({"qubits": 1, "initial": [1, 1], "pulses": pulses}).joint_state()
            >>> print(round(joint.purity(), 6), round(joint.ptrace(0).purity(), 6))
            1.0 0.5
        """
        return self._state(time, j if j is None else read_argument("j", j, Number()), True)

    def _state(self, time: object, j: float | None, with_spins: bool) -> "Qobj":
        schedule, when = load_schedule(self.schedule), None
        if time is not None:
            duration = sum(pulse.duration for pulse in schedule.pulses)
            when = read_argument("time", time, TimeInSchedule(bool(self.time_unit), duration))
        matrix, sizes = joint_state(schedule, when, self.probability, j, with_spins)
        return _state_of("both" if with_spins else "mode", (matrix + matrix.conj().T) / 2, sizes)


def _state_of(system: str, density: Complex, sizes: Sequence[int]) -> "Qobj":
    import qutip

    state = qutip.Qobj(density, dims=[sizes, sizes])
    setattr(state, SYSTEM_ATTRIBUTE, system)
    return state


def trace_dataset(trace: Trace, times: list[float], unit: str) -> "Dataset":
    from xarray import Dataset

    weights = np.arange(trace.weight_probabilities.shape[1])
    return Dataset(
        {name: (("time", "weight")[: array.ndim], array) for name, array in vars(trace).items()},
        {"time": ("time", times, {"units": unit} if unit else {}), "weight": weights},
    )
