"""
The whole job on a real record
==============================

From a file to a forecast with ``SparseDMD``: a ``Pipeline``, a search over γ, the path,
the modes and a year ahead. The record is four and a half years of monthly sea-surface
temperatures in the tropics, from the Met Office's OSTIA analysis in iris-sample-data.
"""

# %%
# Rows are months, and columns are the cells of the sea. The last year is kept back.
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skdmdsp import SparseDMD, SparseDMDPath, performance_loss_scorer, sparsest_within
from skdmdsp.plotting import CrossValidationDisplay, PathDisplay

file = f"{iris_sample_data.path}/ostia_monthly.nc"
field = xr.load_dataset(file, decode_timedelta=False)["surface_temperature"]
is_sea = field.notnull().all("time").values
X = field.values[:, is_sea].astype(float)
past, future = X[:-12], X[-12:]

# %%
# The scaler removes each cell's mean. Each γ is then scored by the paper's loss,
# %Π_loss, on the months that follow its fold.
pipeline = Pipeline(
    [
        ("centre", StandardScaler(with_std=False)),
        ("dmd", SparseDMD(gamma_scale="relative")),
    ]
)
search = GridSearchCV(
    pipeline,
    {"dmd__gamma": np.geomspace(1e-2, 1, 9)},
    scoring=performance_loss_scorer,
    cv=TimeSeriesSplit(2, test_size=9),
    refit=sparsest_within(),
).fit(past)
centre, model = search.best_estimator_
print(f"gamma = {model.gamma:.2f} keeps {model.n_modes_} of {model.rank_} modes")
print(model.summary().query("frequency >= 0")[["period", "contribution"]].round(1))

# %%
# The path shows what each further mode buys on the months that were fitted, and the
# search what it buys on later ones.
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
PathDisplay.from_estimator(SparseDMDPath().fit(centre.transform(past)), ax=left)
_ = CrossValidationDisplay.from_estimator(search, ax=right)

# %%
# The annual mode is strongest where cold water wells up, off South America and Africa.
annual = np.abs(model.frequencies_ - 1 / 12).argmin()
swing = field[0].copy(data=np.full(is_sea.shape, np.nan))
swing.values[is_sea] = 2 * np.abs(model.amplitudes_[annual] * model.modes_[annual])
_, ax = plt.subplots(figsize=(10, 2.5), layout="constrained")
swing.plot(ax=ax, cbar_kwargs={"label": "Amplitude (K)"})
_ = ax.set(title="The annual mode", xlabel="Longitude", ylabel="Latitude")

# %%
# A ``Pipeline`` answers in the units of its last step, so the mean is put back.
# ``ExtendedDMD`` would do that by itself.
forecast = centre.inverse_transform(model.forecast(12))
for name, guess in [("SparseDMD", forecast), ("the mean", past.mean(axis=0))]:
    print(f"{name}: {np.sqrt(np.mean((guess - future) ** 2)):.2f} K off")

cell = swing.values[is_sea].argmax()
_, ax = plt.subplots(figsize=(10, 3), layout="constrained")
ax.plot(field.time, X[:, cell], ".", color="#777777", label="data")
fitted = centre.inverse_transform(model.reconstruct())
ax.plot(field.time[:-12], fitted[:, cell], color="#0072B2", label="modes")
ax.plot(field.time[-12:], forecast[:, cell], color="#D55E00", label="forecast")
ax.set(ylabel="Temperature (K)", title="The cell with the largest annual cycle")
_ = ax.legend(ncols=3)
