"""
Forecasting a single series with gaps
=====================================

The CO₂ concentration at Mauna Loa, measured by C. D. Keeling and T. P. Whorf, as
statsmodels ships it: one value a week, of which 59 are missing.
"""

# %%
# The series goes in as it is. With ``dt`` in years, periods are in years.
import numpy as np
from statsmodels.datasets import co2

from skdmdsp import AutoSparseDMD
from skdmdsp.plotting import ReconstructionDisplay

series = co2.load_pandas().data.rename(columns={"co2": "CO₂ (ppm)"})
train, test = series.iloc[:-260], series.iloc[-260:]

model = AutoSparseDMD(dt=7 / 365.25).fit(train)
print(model.summary().query("frequency >= 0").round(4).to_string())

# %%
# Now forecast the five years held out, beside a baseline that repeats the last year,
# and one that also adds its rise. One such test is mostly luck, so the same is done
# from every second one of the 20 years before.


def errors(train, test):
    last_year, rise = train.to_numpy()[-52:], train.diff(52).to_numpy()[-52:]
    naive, years = np.tile(last_year, (5, 1)), np.repeat(np.arange(1, 6), 52)[:, None]
    ours = AutoSparseDMD().fit(train).forecast(260).to_numpy()
    forecasts = naive, naive + np.nanmean(rise) * years, ours
    return [np.sqrt(np.nanmean((test.to_numpy() - guess) ** 2)) for guess in forecasts]


ends = range(len(train), len(train) - 21 * 52, -2 * 52)
results = np.array([errors(series[:end], series[end : end + 260]) for end in ends])
print("RMSE in ppm                last  mean")
names = ["seasonal naive", "seasonal naive with drift", "AutoSparseDMD"]
for name, column in zip(names, results.T, strict=True):
    print(f"{name:26} {column[0]:.2f}  {column.mean():.2f}")

# %%
# The model finds the seasons and the trend unaided. Its level wanders, so the band
# widens.
_ = ReconstructionDisplay.from_estimator(model, series)
