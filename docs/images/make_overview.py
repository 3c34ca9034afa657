"""Draw the README's picture: python docs/images/make_overview.py."""

from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import xarray as xr

from skdmdsp import SparseDMD
from skdmdsp.plotting import ModeDisplay, ReconstructionDisplay, SpectrumDisplay

X = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")["surface_temperature"]
model = SparseDMD(n_modes=3).fit(X)
figure, axes = plt.subplots(
    1, 3, figsize=(13, 3), width_ratios=[1, 1.8, 1.6], layout="constrained"
)
SpectrumDisplay.from_estimator(model, ax=axes[0])
ModeDisplay.from_estimator(model, 1, time_unit="month", ax=axes[1])
ReconstructionDisplay.from_estimator(model, X, n_steps=18, ax=axes[2])
axes[2].set_ylabel("Temperature off Peru (K)")
figure.savefig(Path(__file__).with_name("overview.png"), dpi=90)
