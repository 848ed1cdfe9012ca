"""Text as editors save it and as people type it."""

import json
import os
import re
import unicodedata
from pathlib import Path

from gpg.config.limits import MAX_FILE_BYTES
from gpg.errors import InputError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a"))
_SPACES = dict.fromkeys(map(ord, "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000\x0c"), " ")
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_SUPERSCRIPT = re.compile("[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")


def user_path(path: str | os.PathLike[str]) -> Path:
    """With a leading ~ expanded, unless it names no user, as in ~draft.yaml."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        return Path(path)


def read_text(path: Path, most_bytes: int = MAX_FILE_BYTES) -> str:
    """The file's text, from UTF-8, UTF-16, UTF-32 or Windows-1252, with plain spaces."""
    try:
        with user_path(path).open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: is larger than the limit of {most_bytes >> 20} MiB")
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError(f"{path}: is not text, or is damaged {encoding.upper()}") from None
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    if "\0" in text:
        raise InputError(f"{path}: is not a text file (it holds a zero byte)")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() and "\x1a" not in text else text.translate(_INVISIBLE | _SPACES)


def _decode_line(line: bytes) -> str:
    # Line by line, because a UTF-8 file may have had one comment added in a legacy editor.
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def tidy(value: str) -> str:
    """A value with its typographic minus signs, quotes and exponents in ASCII."""
    if not value.isascii():
        value = _SUPERSCRIPT.sub(r"^\g<0>", value)
        value = unicodedata.normalize("NFKC", value).translate(_DASHES | _INVISIBLE)
        value = value.strip().strip("“”„‘’«»")
    return value.strip()


def quote(value: object) -> str:
    """A user's value, short and printable enough to stand in a message."""
    if value is None:
        return "empty"
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list):
        return f"a list of {len(value)}"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
