"""One look for every figure: sized for a journal's column, and legible without colour."""

import base64
import hashlib
import html
import io
import logging
import re
import textwrap
import warnings
import zlib
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from gpg.files import move_to_previous, write_atomically
from gpg.progress import note, stage

COLUMN_WIDTH = 3.4
PAGE_WIDTH = 7.0
# Neighbours differ in lightness too, and every series also has its own marker or hatch.
COLOURS = ("#12355b", "#d1601a", "#1f8a70", "#8c2a5e", "#4f9fd6", "#b8960c", "#555555", "#e07b91")
MARKERS = ("o", "s", "^", "D", "P", "X", "p", "*")
LINE_STYLES: tuple[Any, ...] = ("-", (0, (4, 1.6)), (0, (1, 1.3)), (0, (5, 1.4, 1, 1.4)))
HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----", "||||", "oo")

_SETTINGS = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 8,
    "legend.fontsize": 7,
    "legend.title_fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "hatch.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.minor.width": 0.4,
    "ytick.minor.width": 0.4,
    "pdf.fonttype": 42,  # Journals refuse the default Type 3 fonts.
    "savefig.dpi": 250,
}
_LONGEST_TEXT = 120
_CHECKSUM = re.compile(b"gpgsim-checksum-[0-9a-f]{32}")
_BLANK_CHECKSUM = b"gpgsim-checksum-" + b"0" * 32


def paper_style() -> AbstractContextManager[None]:
    """Figures made and saved inside ignore the user's matplotlib settings, and leave them alone."""
    return matplotlib.style.context(["default", _SETTINGS])


class _NotebookFigure(Figure):
    """One that a notebook shows although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        return _png(self)


class _NotebookFigures(dict[str, Figure]):
    """Figures by name, all of which a notebook shows."""

    def _repr_html_(self) -> str:
        encoded = {name: base64.b64encode(_png(figure)).decode() for name, figure in self.items()}
        return "\n".join(
            f'<img alt="{html.escape(name)}" src="data:image/png;base64,{image}">'
            for name, image in encoded.items()
        )


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130)
    return content.getvalue()


def new_figure(width: float = COLUMN_WIDTH, height: float = 2.6) -> Figure:
    """Sizes are in inches."""
    return _NotebookFigure(figsize=(width, height), layout="constrained")


def finished(figures: Iterable[tuple[str, Figure]]) -> dict[str, Figure]:
    """Makes figures for a user to keep. Ticks take their style when they are first drawn."""
    with paper_style():
        made = _NotebookFigures(figures)
        for figure in made.values():
            figure.draw_without_rendering()
    return made


def save_figures(figures: Iterable[tuple[str, Figure]], folder: Path) -> list[Path]:
    """Makes each figure, writes it as PNG and PDF, and returns the paths."""
    folder.mkdir(parents=True, exist_ok=True)
    with paper_style():
        return [path for name, figure in figures for path in save_figure(figure, folder / name)]


def plain(text: str, width: int = _LONGEST_TEXT) -> str:
    """A user's text as a label: wrapped, cut if endless, and never read as mathematics."""
    text = re.sub(r"[\x00-\x1f]", " ", text)
    if len(text) > _LONGEST_TEXT:
        text = text[: _LONGEST_TEXT - 1] + "…"
    return textwrap.fill(text, width).replace("$", r"\$")


def save_figure(figure: Figure, stem: Path) -> list[Path]:
    """Writes `stem`.png and `stem`.pdf. With no date in them, a redrawing gives the same bytes."""
    contents, blank = {}, _BLANK_CHECKSUM.decode()
    formats = {"png": {"Comment": blank}, "pdf": {"Keywords": blank, "CreationDate": None}}
    # fontTools complains of the dates in matplotlib's own fonts.
    logging.getLogger("fontTools.ttLib.tables._h_e_a_d").setLevel(logging.ERROR)
    with stage(f"drawing {stem.name}"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for suffix, metadata in formats.items():
            content = io.BytesIO()
            figure.savefig(content, format=suffix, metadata=metadata)
            figure.set_layout_engine("none")  # Laying out is half of the cost, and is done.
            contents[stem.with_name(f"{stem.name}.{suffix}")] = _with_checksum(content.getvalue())
    keep_edited(list(contents))
    for path, written in contents.items():
        write_atomically(path, written)
    return list(contents)


def remove_stale(names: Iterable[str], folder: Path, written: list[Path]) -> None:
    """Figures of these names from an earlier experiment would pass for this one's."""
    paths = (folder / f"{name}.{suffix}" for name in names for suffix in ("png", "pdf"))
    keep_edited(stale := [path for path in paths if path not in written])
    for path in stale:
        path.unlink(missing_ok=True)


def keep_edited(paths: list[Path]) -> None:
    """Moves away those of these figures that are not as gpgsim wrote them."""
    contents = {path: path.read_bytes() for path in paths if path.is_file()}
    if edited := [path for path, old in contents.items() if old and _with_checksum(old) != old]:
        moved = move_to_previous(edited[0].parent, edited)
        names = " and ".join(path.name for path in edited)
        note(f"{names}: edited, or not drawn by this gpgsim, and now in {moved}")


def _with_checksum(content: bytes) -> bytes:
    """Fills in the checksum in a figure's metadata. Without a place for one, returns nothing."""
    if (found := _CHECKSUM.search(content)) is None:
        return b""
    before, after = content[: found.start()], content[found.end() :]
    is_png = content.startswith(b"\x89PNG")
    after = after[4:] if is_png else after  # A PNG's text chunk ends in its own CRC.
    text = _BLANK_CHECKSUM[:-32] + hashlib.sha256(before + after).hexdigest()[:32].encode()
    crc = zlib.crc32(b"tEXtComment\0" + text).to_bytes(4) if is_png else b""
    return before + text + crc + after
