"""
Forecasting a single series
===========================

One series has one feature, so plain DMD could find only one mode in it. With
``n_delays``, a window of past values is the state. The series is the CO₂ concentration
at Mauna Loa, measured by C. D. Keeling and T. P. Whorf, as statsmodels ships it.
"""

# %%
# DMD needs even steps, so the weekly values become months, and gaps are filled.
import numpy as np
from statsmodels.datasets import co2

from skdmdsp import SparseDMD
from skdmdsp.plotting import ReconstructionDisplay

series = co2.load_pandas().data.resample("MS").mean().interpolate()
series.columns = ["CO₂ (ppm)"]
train, test = series.iloc[:-60], series.iloc[-60:]

model = SparseDMD(n_delays=60, dt=1 / 12).fit(train)
print(model.summary().round(3))

# %%
# Periods are in years, the unit of ``dt``. Now forecast the five years held out, beside
# a baseline that repeats the last year, and one that also adds its rise.
last_year, rise = train.to_numpy()[-12:], train.diff(12).to_numpy()[-12:].mean()
naive = np.tile(last_year, (5, 1))
forecasts = {
    "seasonal naive": naive,
    "seasonal naive with drift": naive + rise * np.repeat(np.arange(1, 6), 12)[:, None],
    "SparseDMD, fitted trajectory": model.forecast(60),
    "SparseDMD, from the last window": model.forecast(60, train),
}
for name, forecast in forecasts.items():
    error = np.sqrt(np.mean((test.to_numpy() - np.asarray(forecast)) ** 2))
    print(f"{name:32} RMSE {error:.2f} ppm")

# %%
# The model finds the seasons and the trend unaided, and is far ahead of the naive
# forecast. Starting from the last window helps, as the growth rate has drifted over
# the decades. A baseline that is told the latest rise is still hard to beat.
_ = ReconstructionDisplay.from_estimator(model, series)
