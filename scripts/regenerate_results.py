"""Rebuilds results/ from the configs. The full sweeps stay in out/, so a second run resumes."""

import shutil
import subprocess
import sys
from pathlib import Path

import gpg

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "results"
# Each config, and the figures of its sweep that are kept, by their names in results/.
STUDIES = {
    "example": {
        "example-loss": "infidelity-noise.loss",
        "example-dephasing": "infidelity-noise.dephasing",
        "syndromes": "syndromes",
    },
    "studies/loss": {"loss": "infidelity-noise.loss"},
    "studies/dephasing": {"dephasing": "infidelity-noise.dephasing"},
    "studies/map": {"map": "map"},
    "studies/codes": {"codes": "infidelity-noise.dephasing"},
    "studies/homodyne-efficiency": {"homodyne-efficiency": "infidelity-noise.homodyne_efficiency"},
    "studies/photon-cap": {"photon-cap": "infidelity-device.max_photons"},
    "studies/j-measurement": {"j-measurement": "infidelity-noise.dephasing"},
}

RESULTS.mkdir(exist_ok=True)
for study, figures in STUDIES.items():
    config = ROOT / "configs" / f"{study}.yaml"
    out = ROOT / "out" / config.stem
    print(config.relative_to(ROOT), flush=True)
    if gpg.sweep(config, out, progress=True).entanglement_fidelity.isnull().any():
        sys.exit(f"some points failed: see {out / 'results.csv'}")
    shutil.copy(out / "results.csv", RESULTS / f"{config.stem}.csv")
    for name, figure in figures.items():
        for suffix in ("png", "pdf"):
            shutil.copy(out / f"{figure}.{suffix}", RESULTS / f"{name}.{suffix}")

show = ["-m", "gpg", "show", ROOT / "configs/example.yaml", "--out", RESULTS]
subprocess.run([sys.executable, *show], check=True)
with (RESULTS / "requirements.csv").open("w") as table:
    subprocess.run([sys.executable, ROOT / "scripts/requirements.py"], stdout=table, check=True)
