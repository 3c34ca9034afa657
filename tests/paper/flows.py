"""The paper's three flows, read in place from the folder SKDMDSP_PAPER_DATA."""

import os
from pathlib import Path

import numpy as np

from skdmdsp.datasets import load_dmdsp

FOLDER = Path(os.environ.get("SKDMDSP_PAPER_DATA", "<unset>")).resolve()
AVAILABLE = (FOLDER / "channel.mat").exists()
ABSENT = "set SKDMDSP_PAPER_DATA to the folder with the paper's .mat files"

PARAMETERS = {
    "channel": {"rank": 26},
    "screech": {"dt": 0.0528},
    "cylinder": {"dt": 0.004},
}
GAMMAS = {
    "channel": np.geomspace(0.15, 160, 200),
    "screech": np.geomspace(110, 33_000, 200),
    "cylinder": np.geomspace(10, 1600, 200),
}
#: The losses that refine="support" and refine="full" must reach with k modes.
REFINED = {
    ("channel", 3): (13.36, 4.15),
    ("channel", 6): (5.79, 0.478),
    ("channel", 12): (0.631, 0.01),
    ("screech", 9): (14.611, 12.06),
    ("screech", 21): (14.05, 9.09),
    ("cylinder", 9): (40.857, 38.0),
    ("cylinder", 21): (35.68, 28.9),
}


def load(name):
    return load_dmdsp(FOLDER / f"{name}.mat")


def svd_bound(X, k):
    """Return the loss of the rank-k SVD, which no model of k modes can pass."""
    sigma = np.linalg.svd(X[:-1], compute_uv=False)
    return 100 * np.linalg.norm(sigma[k:]) / np.linalg.norm(sigma)
