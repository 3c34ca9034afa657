"""
The annual cycle of the tropical oceans
=======================================

Four and a half years of monthly sea-surface temperatures, from the Met Office's OSTIA
analysis in the package iris-sample-data. Land is NaN, and needs no preparation.
"""

# %%
# Cells shrink with the cosine of the latitude, and so do their weights. The largest
# oscillation turns out to be the year, and the other is its harmonic. The El Niño and
# La Niña of these years count as noise, since they need not come again.
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from skdmdsp import AutoSparseDMD
from skdmdsp.plotting import ModeDisplay, SnapshotDisplay, plot_summary

file = f"{iris_sample_data.path}/ostia_monthly.nc"
temperature = xr.load_dataset(file, decode_timedelta=False)["surface_temperature"]
weights = np.cos(np.deg2rad(temperature.latitude))
model = AutoSparseDMD(feature_weight=weights).fit(temperature)
table = model.summary().query("frequency > 0")
print(table[["period", "growth_rate", "growth_rate_error", "contribution"]].round(3))
year = table.iloc[0]
print(f"{year.period:.2f} ± {year.frequency_error * year.period**2:.2f} months")

# %%
# The cycle is strongest where cold water wells up, off South America and Africa.
_, axes = plt.subplots(2, figsize=(10, 5), layout="constrained")
for ax, part in zip(axes, ["real", "abs"], strict=True):
    ModeDisplay.from_estimator(model, 1, part=part, time_unit="month", ax=ax)

# %%
# January 2008, during a La Niña, and what the modes leave out of it.
_ = SnapshotDisplay.from_estimator(model, temperature, row=21)

# %%
# The overview, in one call.
_ = plot_summary(model, temperature, time_unit="month")
