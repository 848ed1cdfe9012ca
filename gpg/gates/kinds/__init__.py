"""The kinds of loop, by their name in `protocol.loops`."""

from gpg.gates.kinds.echoed import EchoedLoops
from gpg.gates.kinds.interface import LoopKind
from gpg.gates.kinds.plain import PlainLoops

LOOP_KINDS: dict[str, LoopKind] = {"echoed": EchoedLoops(), "plain": PlainLoops()}
