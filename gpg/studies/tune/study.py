"""Writes the compiler's parameters out as tables."""

import math
from pathlib import Path

from gpg.config.load import Config
from gpg.config.write import tuned_config
from gpg.errors import InputError
from gpg.protocol.compile import choices_of, compile_experiment
from gpg.protocol.parameters import with_parameters
from gpg.protocol.score import score
from gpg.studies.tune.folder import tuning_folder
from gpg.studies.tune.report import Tuning, report
from gpg.version import __version__


def tune(config: Config, out: Path | None, *, seconds: float) -> Tuning:
    if not 0 <= seconds < math.inf:
        raise InputError(f"seconds: must be finite and at least 0, but is {seconds:g}")
    choices = choices_of(config.experiment)
    free = {name: choice.value for name, choice in choices.items() if not choice.pinned}
    experiment = with_parameters(config.experiment, free)
    scored = score(compile_experiment(experiment), experiment)
    text, written = report(scored, scored, experiment.device.chi), tuned_config(config, experiment)
    tuning = Tuning(scored, scored, False, __version__, text, written)
    if out is not None:
        with tuning_folder(out) as folder:
            folder.write(tuning)
    return tuning
