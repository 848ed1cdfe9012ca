"""Rebuilds results/, or only the parts that are named as arguments.

The full sweeps stay in out/, so a second run resumes.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from PIL import Image

import gpg

ROOT = Path(__file__).parents[1]
RESULTS, OUT = ROOT / "results", ROOT / "out"
LOSS, DEPHASING = "infidelity-noise.loss", "infidelity-noise.dephasing"
# The figures of each sweep that are kept, by their names in results/.
SWEEPS = {
    "example": {"example-loss": LOSS, "example-dephasing": "infidelity-noise.t2"},
    "loss": {"loss": LOSS, "syndromes": "syndromes"},
    "dephasing": {"dephasing": DEPHASING},
    "map": {"map": "map"},
    "recoveries": {"recoveries": DEPHASING},
    "codes": {"codes": DEPHASING},
    "homodyne-efficiency": {"homodyne-efficiency": "infidelity-noise.homodyne_efficiency"},
    "photon-cap": {"photon-cap": "infidelity-device.max_photons"},
    "readout-port": {"readout-port": "infidelity-device.readout_port"},
    "j-measurement": {"j-measurement": DEPHASING},
}
# Each command's config, and its figures.
COMMANDS = {
    "show": ("protocol", {name: name for name in ("timeline", "phase-space", "homodyne")}),
    "budget": ("bench", {"bench-budget": "budget"}),
}
# Scripts that write their own table and figure, and those that print a table.
DRAWING = {"calibration": "calibration_errors", "dicke": "dicke_states", "best-codes": "best_codes"}
PRINTING = ("requirements", "devices")
# The studies of scripts/platform_results.py.
PLATFORMS = ("twist", "cooperativity", "lifetime")
PARTS = ["protocol", *SWEEPS, *COMMANDS, *DRAWING, *PLATFORMS, *PRINTING]


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, check=True, **options)


def shrink(name):
    """256 colours take a third of the space. The PDFs stay as they are."""
    path = RESULTS / f"{name}.png"
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)


def keep(folder, figures):
    for name, figure in figures.items():
        for suffix in ("png", "pdf"):
            shutil.copy(folder / f"{figure}.{suffix}", RESULTS / f"{name}.{suffix}")
        shrink(name)


def rebuild(part):
    if part == "protocol":
        python("scripts/protocol_picture.py")
    elif part in SWEEPS:
        config = ROOT / "configs" / ("" if part == "example" else "studies") / f"{part}.yaml"
        if gpg.sweep(config, OUT / part).entanglement_fidelity.isnull().any():
            sys.exit(f"some points failed: see {OUT / part / 'results.csv'}")
        shutil.copy(OUT / part / "results.csv", RESULTS / f"{part}.csv")
        keep(OUT / part, SWEEPS[part])
    elif part in COMMANDS:
        config, figures = COMMANDS[part]
        python("-m", "gpg", part, f"configs/{config}.yaml", "--out", OUT / part)
        keep(OUT / part, figures)
    elif part in (*DRAWING, *PLATFORMS):
        for suffix in ("png", "pdf"):  # Or a shrunk figure would be kept as edited.
            (RESULTS / f"{part}.{suffix}").unlink(missing_ok=True)
        if part in PLATFORMS:
            python("scripts/platform_results.py", part)
        else:
            python(f"scripts/{DRAWING[part]}.py")
        shrink(part)
    else:
        table = python(f"scripts/{part}.py", stdout=subprocess.PIPE).stdout
        (RESULTS / f"{part}.csv").write_bytes(table)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown: {', '.join(sorted(unknown))}. The parts are {', '.join(PARTS)}")
    RESULTS.mkdir(exist_ok=True)
    for part in sys.argv[1:] or PARTS:
        print(part, flush=True)
        rebuild(part)
