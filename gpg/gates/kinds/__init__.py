"""The kinds of loop, by their name in `protocol.loops`."""

from gpg.gates.kinds.echoed import EchoedLoops
from gpg.gates.kinds.interface import LoopKind
from gpg.gates.kinds.plain import PlainLoops
from gpg.gates.kinds.smooth import SmoothLoops

LOOP_KINDS: dict[str, LoopKind] = {
    "smooth": SmoothLoops(),
    "echoed": EchoedLoops(),
    "plain": PlainLoops(),
}
