"""Hashes of gpgsim's own source, since an edited checkout keeps its version number.

They are taken when `gpg` is imported. Modules load later, on first use, so whoever stores a result
under such a hash first checks that those modules have not been edited in between.
"""

import hashlib
import sys
from collections.abc import Collection
from pathlib import Path

from gpg.errors import GpgError

_PACKAGE = Path(__file__).parent
_PRESENTATION = ("cli", "display.py", "plots", "examples")


def _hash_file(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    except OSError:
        return ""


def _hash_files() -> dict[Path, str]:
    names = (path.relative_to(_PACKAGE) for path in _PACKAGE.rglob("*.py"))
    return {
        name: _hash_file(_PACKAGE / name) for name in names if name.parts[0] not in _PRESENTATION
    }


_at_import = _hash_files()
_modules = {
    ".".join(("gpg", *name.with_suffix("").parts)).removesuffix(".__init__"): name
    for name in _at_import
}
# The modules found to be as they were then. A module that is reloaded gets a new spec.
_checked_specs: dict[str, object] = {}


def source_digest(parts: Collection[str] | None = None) -> str:
    """Of all that decides a number, or of these files and folders within `gpg`."""
    files = sorted(
        (name.as_posix(), digest)
        for name, digest in _at_import.items()
        if parts is None or any(map(name.is_relative_to, parts))
    )
    return hashlib.sha256(repr(files).encode()).hexdigest()[:16]


def loaded_source_matches() -> bool:
    """Whether every module loaded so far is known to be the one that `source_digest` names."""
    for module, name in _modules.items():
        spec = getattr(sys.modules.get(module), "__spec__", None)
        if spec is not None and spec is not _checked_specs.get(module):
            if _hash_file(_PACKAGE / name) != _at_import[name]:
                return False
            _checked_specs[module] = spec
    return True


def source_changed(process: str = "this process") -> GpgError:
    return GpgError(
        f"gpgsim's source has changed since {process} imported it, so results would mix two "
        "versions. Restart Python (the notebook's kernel, and any cluster workers) and run again"
    )


def require_unchanged_source() -> None:
    if _hash_files() != _at_import:
        raise source_changed()
