"""Which simulator this is: what decides a point's numbers, apart from its config."""

import hashlib
import platform
from importlib import metadata
from pathlib import Path

from gpg.version import __version__

_PACKAGE = Path(__file__).parents[2]
_PRESENTATION = {"cli", "plots", "examples"}
_NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "qutip")


def source_digest(package: Path = _PACKAGE) -> str:
    """A hash of the source, since an edited checkout keeps its version number."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        if name.partition("/")[0] not in _PRESENTATION:
            source = (package / name).read_bytes().replace(b"\r\n", b"\n")
            digest.update(name.encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()[:16]


def simulator_versions() -> dict[str, str]:
    return {
        "gpgsim": __version__,
        "gpgsim_source": source_digest(),
        "python": ".".join(platform.python_version_tuple()[:2]),
        **{name: metadata.version(name) for name in _NUMERICAL_LIBRARIES},
    }
