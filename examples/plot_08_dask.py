"""
Data larger than memory
=======================

The same ``fit`` takes a Dask array. Only matrices of the size n_samples × n_samples
come back, and the modes stay lazy. This record is small so that the example is quick:
raise ``size`` to 10,000 for 80 GB.
"""

# %%
# Two travelling waves in noise, made block by block. Stored data would come from
# ``dask.array.from_zarr`` or ``xarray.open_mfdataset``.
import dask.array as da
import numpy as np

from skdmdsp import SparseDMD
from skdmdsp.plotting import ModeDisplay

size = 600
t = np.arange(100)[:, None, None]
y = da.linspace(-1, 1, size, chunks=200)[:, None]
x = da.linspace(0, 1, size, chunks=200)
X = da.exp(-8 * y**2) * da.cos(20 * x - 0.3 * t) + y * da.cos(45 * x - 0.8 * t) / 2
X += da.random.default_rng(0).normal(0, 0.1, X.shape, chunks=X.chunks)
print(f"{X.shape}, {X.nbytes / 1e6:.0f} MB")

# %%
# The fit runs on whichever scheduler is active: here on threads, and on a cluster once
# a ``distributed.Client`` exists.
model = SparseDMD(n_modes=4).fit(X)
print("radians per step:", (2 * np.pi * model.frequencies_).round(4))
print(model.modes_)
print(model.forecast(10))

# %%
# Each use of lazy modes reads the data again. If they fit in memory, compute them once.
_ = ModeDisplay.from_estimator(model.compute(), 0)
