"""
The annual cycle of the tropical oceans
=======================================

Four and a half years of monthly sea-surface temperatures, from the Met Office's OSTIA
analysis in the package iris-sample-data. Land is NaN, and needs no preparation.
"""

# %%
# Three modes are the mean and one oscillation, which turns out to be the year.
import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

from skdmdsp import SparseDMD
from skdmdsp.plotting import ModeDisplay, SnapshotDisplay, plot_summary

file = f"{iris_sample_data.path}/ostia_monthly.nc"
temperature = xr.load_dataset(file, decode_timedelta=False)["surface_temperature"]
model = SparseDMD(n_modes=3).fit(temperature)
print(model.summary())

# %%
# The cycle is strongest where cold water wells up, off South America and Africa.
_, axes = plt.subplots(2, figsize=(10, 5), layout="constrained")
for ax, part in zip(axes, ["real", "abs"], strict=True):
    ModeDisplay.from_estimator(model, 1, part=part, time_unit="month", ax=ax)

# %%
# What three modes leave out is plain in January 2008, during a La Niña.
_ = SnapshotDisplay.from_estimator(model, temperature, row=21)

# %%
# The overview, in one call.
_ = plot_summary(model, temperature, time_unit="month")
