"""Run the paper's three flows, and print our figures beside the paper's."""

import argparse
import time
from pathlib import Path

import numpy as np

from skdmdsp import SparseDMDPath
from skdmdsp.datasets import load_dmdsp

# For each flow: our parameters, the authors' range of γ, and the loss at a mode count,
# as recomputed with the paper's method from the authors' files.
FLOWS = {
    "channel": (
        {"rank": 26},
        (0.15, 160),
        {18: 0.092, 13: 1.302, 12: 4.275, 6: 6.823, 3: 16.355, 2: 26.285, 1: 30.761},
    ),
    "screech": (
        {"dt": 0.0528},
        (110, 33_000),
        {47: 12.354, 21: 14.246, 9: 14.610, 5: 15.325, 3: 15.786, 1: 16.606},
    ),
    "cylinder": (
        {"dt": 0.004},
        (10, 1600),
        {21: 38.154, 9: 40.856, 5: 45.293, 3: 47.972, 1: 59.112},
    ),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds the authors' three .mat files")
folder = parser.parse_args().folder
if absent := [name for name in FLOWS if not (folder / f"{name}.mat").exists()]:
    parser.error(f"{folder} lacks {', '.join(f'{name}.mat' for name in absent)}")

paths = {}
for name, (parameters, limits, losses) in FLOWS.items():
    X = load_dmdsp(folder / f"{name}.mat")
    start = time.perf_counter()
    path = SparseDMDPath(np.geomspace(*limits, 200), **parameters).fit(X)
    print(
        f"{name}: 200 γ in {time.perf_counter() - start:.3f} s, KKT residual at most "
        f"{path.kkt_residual_.max():.1e}\n  modes  our loss, %  paper's, %"
    )
    for count, loss in losses.items():
        model = path.select(n_modes=count)
        print(f"{model.n_modes_:7d} {model.loss_:12.3f} {loss:11.3f}")
    paths[name] = path

wave = np.log(paths["channel"].select(n_modes=1).eigs_[0])
screech, shedding = (
    paths[name].select(n_modes=3).frequencies_.max() for name in ("screech", "cylinder")
)
print(f"\nTollmien–Schlichting wave  ours {wave:.8f}  paper 0.00373967-0.23752649j")
print(f"Screech tone               ours St = {screech:.4f}  paper St = 0.3104")
print(f"Cylinder bundle            ours {shedding:.3f} Hz  paper 7.99 Hz")
