"""The compiled pulses as files: a schedule for each path, the program, and sampled waveforms."""

from gpg.studies.export.write import Exported, export

__all__ = ["Exported", "export"]
