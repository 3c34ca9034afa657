"""AutoSparseDMD models with what they gave when saved: python -m tests.stored.filters.

There is one for each kind of state that the filter can hold.
"""

import pickle
import warnings

import numpy as np
import pandas as pd

from skdmdsp import AutoSparseDMD
from tests import planted

from .models import FOLDER, FORMAT_VERSION


def records():
    """Return each record with the other arguments of `fit`."""
    rng, t = np.random.default_rng(0), np.arange(160)[:, None]
    noise = rng.standard_normal((160, 3))
    drifting = np.cos(0.6 * t + 0.08 * noise[:, :1].cumsum(axis=0) + np.arange(3))
    times = np.sort(rng.uniform(0, 120, 120))
    red = planted.tones((120, 4), 0.5, 0.7, variant="mean").X
    return {
        "red": (red, {}),
        "wide": (planted.tones((40, 60), 0.3, 0.7).X, {}),
        "complex": (planted.tones((100, 3), 0.3, 0.7, variant="complex").X, {}),
        "trend": (50 + 0.5 * t + 4 * np.sin(t / 2) + noise[:, :1], {}),
        "walk": (20 + noise[:, :2].cumsum(axis=0) + 3 * np.sin(t), {}),
        "drift": (drifting + 0.1 * noise[::-1], {}),
        "ringing": (5 + planted.ringing(2, 3, decay=10).X, {}),
        "gaps": (planted.with_gaps(red, "at random"), {}),
        "times": (planted.tones((120, 2), 0.3, times=times).X, {"times": times}),
        "runs": (red, {"runs": np.arange(120) // 40}),
        "dates": (pd.DataFrame(red, pd.date_range("2020", periods=120, freq="MS")), {}),
        "noise": (noise, {}),
    }


def outputs(model, X, rows):
    forecast, std = model.forecast(24, return_std=True)
    restarted, restarted_std = model.forecast(24, X, return_std=True, **rows)
    return {
        "reconstruct": model.reconstruct(),
        "forecast": forecast,
        "std": std,
        "forecast from X": restarted,
        "std from X": restarted_std,
        "predict": model.predict(X, **rows),
        "transform": model.transform(X, **rows),
        "score": model.score(X, **rows),
    }


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "No mode stands out")
    saved = {}
    for name, (X, rows) in records().items():
        model = AutoSparseDMD().fit(X, **rows)
        public = {
            key: getattr(model, key)
            for key in (*vars(model), "modes_")
            if key.endswith("_")
        }
        saved[name] = (model, X, rows, public, outputs(model, X, rows))
    with (FOLDER / f"filters{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump(saved, file, protocol=4)
