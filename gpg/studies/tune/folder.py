"""The folder that `tune` writes."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from gpg.config.write import write_yaml
from gpg.files import locked_folder, write_atomically
from gpg.studies.tune.report import Tuning

TUNED, REPORT = "tuned.yaml", "report.txt"


class Folder:
    def __init__(self, path: Path) -> None:
        self._path, self._written = path, False

    def write(self, tuning: Tuning) -> None:
        if not self._written:
            self._keep_earlier()
        self._written = True
        infidelity = 1 - tuning.after.entanglement_fidelity
        comment = f"Tuned by gpgsim {tuning.version}: entanglement infidelity {infidelity:.3e}."
        write_yaml(self._path / TUNED, tuning.config, comment)
        write_atomically(self._path / REPORT, tuning.report.encode())

    def _keep_earlier(self) -> None:
        """An earlier run's pulses may be the better ones, so its files get a number."""
        files = [self._path / name for name in (TUNED, REPORT)]
        for number in count(1):
            copies = {file: file.with_stem(f"{file.stem}.{number}") for file in files}
            if not any(copy.exists() for copy in copies.values()):
                break
        for file in filter(Path.is_file, files):
            write_atomically(copies[file], file.read_bytes())


@contextmanager
def tuning_folder(out: Path) -> Iterator[Folder]:
    with locked_folder(out, "tune"):
        yield Folder(out)
