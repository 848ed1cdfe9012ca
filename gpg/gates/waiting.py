"""Waits in which the register that holds the state is echoed."""

from gpg.gates.lowering import PulseTrain
from gpg.gates.setting import Setting
from gpg.gates.timing import next_tick
from gpg.model.program import Step


def protected_wait(
    setting: Setting,
    qubits: int,
    stage: str,
    time: float,
    imbalance: float | None = None,
    alignment: float | None = None,
) -> Step:
    """At least `time` on an empty mode. The idle register is protected, or else the data.

    The protected register comes with an `imbalance`, and the two with an `alignment`, as in
    `PulseTrain`. The wait cancels those that are given, and lasts longer if it must.
    """
    sequencer, holds = setting.kind.sequencer(setting, qubits, "data"), setting.idle.holds_state
    sequencer.echo = False
    train = sequencer.train()
    train.composite = setting.flip(setting.idle.qubits if holds else qubits, photons=0.0)
    imbalance = (alignment if imbalance is None else imbalance) or 0.0
    alignment = imbalance if alignment is None else alignment
    if imbalance or alignment or time > 2 * train.flip_time:
        _echo(train, time, -(imbalance + alignment) / 2, (alignment - imbalance) / 2)
    else:
        train.wait(time)
    sequencer.take(train)
    return sequencer.step(stage, keeps_phase=not holds)


def _echo(train: PulseTrain, time: float, lead: float, lead_if_flipped: float) -> None:
    """The protected register waits upright for `lead` longer than flipped.

    It then does the same for `lead_if_flipped`, while the other register is flipped.
    """
    holds, flips = train.setting.idle.holds_state, 4 if lead_if_flipped else 2
    slack = max(0.0, time - flips * train.flip_time - abs(lead) - abs(lead_if_flipped))
    upright, flipped = (slack / 2 + max(sign * lead, 0.0) for sign in (1, -1))
    train.wait(next_tick(train.device, upright))
    train.flip(not holds, holds)
    train.wait(next_tick(train.device, flipped))
    if lead_if_flipped:
        train.flip(True)
        train.wait(next_tick(train.device, max(-lead_if_flipped, 0.0)))
    train.flip(not holds, holds)
    if lead_if_flipped:
        train.wait(next_tick(train.device, max(lead_if_flipped, 0.0)))
        train.flip(True)
