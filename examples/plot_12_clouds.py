"""
Fill the sea under clouds
=========================

Clouds hide a third of the sea surface. The model fills each gap from its modes and from
all that was seen around it, and says how sure it is.
"""

# %%
# The record is the Met Office's OSTIA analysis of the tropical oceans, month by month.
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from skdmdsp import AutoSparseDMD

file = f"{iris_sample_data.path}/ostia_monthly.nc"
ocean = xr.load_dataset(file, decode_timedelta=False)["surface_temperature"]
truth = ocean.sel(longitude=slice(200, 280))
noise = np.random.default_rng(0).normal(size=truth.shape)
thickness = gaussian_filter(noise, (0.5, 3, 3), mode="wrap")
cloudy = truth.where(thickness < np.quantile(thickness, 2 / 3))

# %%
# Land was never seen, so it stays missing.
model = AutoSparseDMD().fit(cloudy)
filled, std = model.impute(cloudy, return_std=True)
hidden = cloudy.isnull() & truth.notnull()
for name, guess in [("the modes alone", model.reconstruct()), ("impute", filled)]:
    error = (guess - truth).where(hidden)
    print(f"{name}: {float(error.std()):.2f} K")
print(f"within 2 std: {float((abs(error) < 2 * std).sum() / hidden.sum()):.0%}")

# %%
# The band is widest in the middle of a large cloud, and where the sea varies most.
scale = {"vmin": truth[30].min(), "vmax": truth[30].max(), "cmap": "viridis"}
panels = [
    ("Under clouds", cloudy, scale),
    ("Filled", filled, scale),
    ("The truth", truth, scale),
    ("Standard deviation", std, {"cmap": "Greys"}),
]
_, axes = plt.subplots(4, figsize=(9, 6), sharex=True, layout="constrained")
for ax, (title, field, colours) in zip(axes, panels, strict=True):
    field[30].plot(ax=ax, cbar_kwargs={"label": "K", "aspect": 6}, **colours)
    ax.set(title=title, xlabel="", ylabel="Latitude")
_ = axes[-1].set_xlabel("Longitude")
