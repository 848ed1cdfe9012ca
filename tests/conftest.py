import os
from pathlib import Path

# Set before numpy loads: the tests run side by side, one a core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("GPGSIM_CACHE", str(Path(__file__).parents[1] / ".gate_cache"))
# Or what a test finds on standard error would depend on the speed of the machine.
os.environ.setdefault("GPGSIM_PROGRESS", "0")
os.environ.setdefault("MPLBACKEND", "Agg")
