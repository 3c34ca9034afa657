"""The models that are saved once for each format: python -m tests.stored.models."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from skdmdsp import AutoSparseDMD, SparseDMD, SparseDMDCV, SparseDMDPath
from skdmdsp._estimators.stored import FORMAT_VERSION
from skdmdsp.datasets import make_oscillations
from tests import systems
from tests.planted import ringing

FOLDER = Path(__file__).parent
X = make_oscillations(50, 8, random_state=0).data
FIELD = np.where(np.arange(8) == 5, np.nan, X).reshape(50, 2, 4)
MONTHS = pd.date_range("2020", periods=50, freq="MS")
RECORDS = {
    "frame": pd.DataFrame(X, MONTHS, list("abcdefgh")),
    "field": xr.DataArray(FIELD, {"time": MONTHS, "y": [1, 2]}, ["time", "y", "x"]),
    "complex": make_oscillations(50, 8, complex_valued=True, random_state=0).data,
    "path": X,
}
ESTIMATORS = {
    "frame": SparseDMD(dt=0.5),
    "field": SparseDMD(n_delays=3, refine="full"),
    "complex": SparseDMDCV(n_gammas=3),
    "path": SparseDMDPath(n_gammas=3),
}
#: From format 2 on: estimators, their records, and the other arguments of `fit`.
LATER = {
    "auto": (AutoSparseDMD(), RECORDS["field"][:40], {}),
    "ringing": (AutoSparseDMD(dt=2), ringing(1, 2, decay=8).X, {}),
    "times": (AutoSparseDMD(), X[np.r_[:9, 12:40]], {"times": np.r_[:9, 12:40]}),
    "runs": (SparseDMD(feature_weight=np.arange(8)), X, {"runs": np.arange(50) // 25}),
}
#: From format 4 on: the estimators that are fitted to `PLANT` with its inputs.
CONTROLLED = {"sparse inputs": SparseDMD(n_modes=4), "auto inputs": AutoSparseDMD()}
PLANT = systems.record(2, 2, 5, 0, n=120, noise=0.01)


def response(model):
    return model.forecast(20, future_inputs=PLANT.U[100:])


if __name__ == "__main__":
    fitted = {name: ESTIMATORS[name].fit(RECORDS[name][:40]) for name in RECORDS}
    for name, (model, data, rows) in LATER.items():
        # Beside each model stands what it gave when it was saved.
        model.fit(data, **rows)
        fitted[name] = (
            model,
            model.reconstruct(),
            model.forecast(3),
            model.score(data, **rows),
        )
    for name, model in CONTROLLED.items():
        fitted[name] = model, response(model.fit(PLANT.X[:100], inputs=PLANT.U[:100]))
    with (FOLDER / f"format{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump(fitted, file, protocol=4)
