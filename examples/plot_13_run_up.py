"""
A machine runs up through a resonance
=====================================

`ModeTracker` follows two modes through their crossing, since their shapes differ.
"""

# %%
# Eight sensors feel a shaft that speeds up from 10 to 30 Hz, and a panel that hums at
# 21 Hz. They are read 100 times a second.
import numpy as np

from skdmdsp import AutoSparseDMD, ModeTracker
from skdmdsp.plotting import TrackDisplay

rng = np.random.default_rng(0)
t = np.arange(2000)[:, None] / 100
shaft = np.cos(2 * np.pi * (10 * t + t**2 / 2) + rng.uniform(0, 6, 8))
panel = 0.6 * np.cos(2 * np.pi * 21 * t) * rng.normal(size=8)
X = shaft + panel + rng.normal(0, 0.3, (2000, 8))

# %%
# In a window of one second the shaft gains 1 Hz, which is one cycle a window.
tracker = ModeTracker(AutoSparseDMD(dt=0.01), window=100, step=100).fit(X)
first, last = tracker.frequencies_[[0, -1], :2].round(1)
print(f"from {first} to {last} Hz")
_ = TrackDisplay.from_estimator(tracker, X, n_tracks=2, time_unit="s")
