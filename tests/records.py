"""Real records with known answers. Those of the folder SKDMDSP_RECORDS are optional."""

import os
from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from statsmodels.datasets import co2, sunspots

from tests.paper import flows

FOLDER = Path(os.environ.get("SKDMDSP_RECORDS", flows.FOLDER.parent / "records"))
AVAILABLE = (FOLDER / "bridge.npz").exists()
ABSENT = "set SKDMDSP_RECORDS to the folder with the records' .npz files"
needed = pytest.mark.skipif(not AVAILABLE, reason=ABSENT)

#: In cycles an hour, largest first: M2, K1, O1, S2, P1, N2, K2, Q1.
TIDES = np.array([805114, 417807, 387307, 833333, 415526, 789992, 835615, 372185]) / 1e7
BRIDGE = np.array([0.2045, 0.3184, 0.4379, 0.5823, 0.8550, 1.1704])
FRAME = np.array([1228, 1436, 2100, 4018, 4770, 6682, 7616, 9665, 12166, 12598, 13854])
FRAME = FRAME / 1000
#: The strongest lines of the Kepler star, a day, and the decay's narrow ones in Hz.
STAR = np.array([19.477674, 21.712134, 17.699416, 22.694293, 16.268464, 13.623397])
LINES = np.array([94.2, 105.9, 170.9])
#: The periods in days of the tides in the length of day.
EARTH_TIDES = np.array(
    [365.26, 182.621, 31.812, 27.5546, 14.7653, 13.6608, 13.6334, 9.1329]
)
#: In cycles an hour, those above 15 mm in the record "tide": M2, S2, O1, M3, N2, M4,
#: K2, K1, MN4, L2, MS4, MU2, P1, MK3, Q1, SO3, MO3, SK3, 2N2.
_CONSTITUENTS = """805114 833333 387307 1207671 789992 1610228 835615 417807 1595106
820236 1638447 776895 415526 1222921 372185 1220640 1192421 1251141 774871"""
CONSTITUENTS = np.array(_CONSTITUENTS.split(), float) / 1e7


def load(name):
    return np.load(FOLDER / f"{name}.npz")


def sea_surface():
    file = f"{iris_sample_data.path}/ostia_monthly.nc"
    return xr.load_dataset(file, decode_timedelta=False)["surface_temperature"]


def series_to_forecast():
    found = {
        "CO₂": co2.load_pandas().data.resample("MS").mean().interpolate().to_numpy(),
        "sunspots": sunspots.load_pandas().data.to_numpy()[:, 1:],
        "sea surface": sea_surface().to_numpy().astype(float),
    }
    if flows.AVAILABLE:
        found |= {"jet": flows.load("screech"), "cylinder": flows.load("cylinder")}
    return found


def skill(forecast, train, test):
    """Return the error over that of the better of the mean and the last snapshot."""
    ours, *naive = (
        np.sqrt(np.nanmean((guess - test) ** 2))
        for guess in (forecast, train.mean(axis=0), train[-1])
    )
    return ours / min(naive)


def without_weeks(X, seed):
    """Blank 30% of an hourly record, in whole weeks."""
    weeks = np.arange(len(X)) // 168
    lost = np.random.default_rng(seed).permutation(52)[:16]
    return np.where(np.isin(weeks, lost)[:, None], np.nan, X)


def nearest(model, frequencies):
    """Return the rows of the summary that are nearest to these frequencies."""
    rows = np.abs(model.frequencies_ - np.c_[frequencies]).argmin(axis=1)
    return model.summary().iloc[rows]


def stars():
    """Yield the times, magnitudes and published period of each star."""
    data = load("rr_lyrae")
    for name, period in zip(data["ids"], data["periods"], strict=True):
        yield data[f"times_{name}"], data[f"X_{name}"], period


def has_period(model, period):
    oscillations = model.frequencies_[model.frequencies_ > 0]
    return bool(len(oscillations) and abs(oscillations[0] * period - 1) < 1e-4)
