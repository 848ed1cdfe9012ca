"""Rebuilds results/ from the configs. The full sweeps stay in out/, so a second run resumes."""

import shutil
import subprocess
import sys
from pathlib import Path

from PIL import Image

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


def python(*arguments, **options):
    print(*arguments, flush=True)
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, check=True, **options)


def keep(figure, name):
    for suffix in ("png", "pdf"):
        shutil.copy(f"{figure}.{suffix}", RESULTS / f"{name}.{suffix}")


RESULTS.mkdir(exist_ok=True)
for study, figures in STUDIES.items():
    config = ROOT / "configs" / f"{study}.yaml"
    out = ROOT / "out" / config.stem
    print(config.relative_to(ROOT), flush=True)
    if gpg.sweep(config, out, progress=True).entanglement_fidelity.isnull().any():
        sys.exit(f"some points failed: see {out / 'results.csv'}")
    shutil.copy(out / "results.csv", RESULTS / f"{config.stem}.csv")
    for name, figure in figures.items():
        keep(out / figure, name)

python("-m", "gpg", "show", "configs/example.yaml", "--out", "out/show")
for name in ("timeline", "phase-space", "homodyne"):
    keep(ROOT / "out/show" / name, name)
python("-m", "gpg", "budget", "configs/devices/target.yaml", "--out", "out/target")
keep(ROOT / "out/target/budget", "target-budget")
for name in ("requirements", "devices"):
    table = python(f"scripts/{name}.py", stdout=subprocess.PIPE).stdout
    (RESULTS / f"{name}.csv").write_bytes(table)
for path in RESULTS.glob("*.png"):
    # 256 colours take a third of the space. The PDFs stay as they are.
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)
(RESULTS / "dicke.png").unlink(missing_ok=True)  # Or, being quantised, it would be kept as edited.
python("scripts/dicke_states.py")
