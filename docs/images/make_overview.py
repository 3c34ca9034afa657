"""Draw the README's picture: python docs/images/make_overview.py."""

from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from statsmodels.datasets import co2

from skdmdsp import AutoSparseDMD
from skdmdsp.plotting import ModeDisplay, ReconstructionDisplay

figure, axes = plt.subplots(1, 2, figsize=(12, 3.2), layout="constrained")

ocean = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")
model = AutoSparseDMD().fit(ocean["surface_temperature"])
ModeDisplay.from_estimator(model, 1, part="abs", ax=axes[0])
period = 1 / model.frequencies_[1]
error = model.frequency_errors_[1] * period**2
axes[0].set_title(f"Sea surface: a cycle of {period:.2f} ± {error:.2f} months")

series = co2.load_pandas().data.rename(columns={"co2": "CO₂ at Mauna Loa (ppm)"})
model = AutoSparseDMD().fit(series[:-260])
ReconstructionDisplay.from_estimator(model, series, ax=axes[1])
axes[1].set(xlim=(pd.Timestamp("1990"), pd.Timestamp("2002")), ylim=(349, 378))
figure.savefig(Path(__file__).with_name("overview.png"), dpi=90)
