"""Draws the README's picture of the protocol, results/protocol.png."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch

from gpg.plots.style import COLOURS, PAGE_WIDTH, new_figure, paper_style

DATA, MODE, ANCILLA = 2.0, 1.0, 0.0  # The heights of the three wires.
GATE, ERROR, READING = COLOURS[:3]
MARGIN = 0.27


def box(axes: Axes, x: float, wires: tuple[float, float], text: str, colour: str) -> None:
    """Draws a step that covers the wires from the lower of `wires` to the upper."""
    low, high = wires
    corner, height = (x - 0.38, low - MARGIN), high - low + 2 * MARGIN
    axes.add_patch(FancyBboxPatch(corner, 0.76, height, "round,pad=0.03", color=colour, zorder=3))
    axes.text(x, (low + high) / 2, text, color="white", ha="center", va="center", zorder=4)


def draw(axes: Axes) -> None:
    for height, name in (
        (DATA, "data\n4 qubits"),
        (MODE, "cavity"),
        (ANCILLA, "ancilla\n4 qubits"),
    ):
        axes.plot(
            [0.2, 6.8], [height, height], color="0.3", linestyle=":" if height == MODE else "-"
        )
        axes.text(-0.2, height, name, ha="right", va="center")
    for x, height, state in ((0, DATA, r"\psi"), (0, ANCILLA, "0"), (7.05, ANCILLA, r"\psi_L")):
        axes.text(x, height, rf"$|{state}\rangle$", ha="center", va="center", size=10)
    box(axes, 1, (MODE, DATA), "encode", GATE)
    box(axes, 2, (DATA, DATA), "a qubit is\ninserted", ERROR)
    box(axes, 3, (MODE, DATA), "measure\nsyndrome\n(optional)", READING)
    box(axes, 4, (ANCILLA, DATA), "entangle\nthe two\nregisters", GATE)
    box(axes, 5, (MODE, DATA), "measure\nthe data", READING)
    box(axes, 6, (ANCILLA, MODE), "correct\nand\nencode", GATE)
    arrow = {"arrowstyle": "-|>", "color": READING, "connectionstyle": "angle,angleA=0,angleB=90"}
    axes.annotate("", (6, MODE + MARGIN), (5.4, 1.6), arrowprops=arrow)
    axes.text(6.06, 1.5, "outcome", color=READING, va="center")
    axes.set(xlim=(-0.9, 7.3), ylim=(-0.4, 2.4))
    axes.set_axis_off()


if __name__ == "__main__":
    with paper_style():
        figure = new_figure(PAGE_WIDTH, 1.9)
        draw(figure.add_subplot())
        figure.savefig(Path(__file__).parents[1] / "results/protocol.png", dpi=180)
