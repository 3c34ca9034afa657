"""
A monitor for a machine
=======================

A model of the healthy machine follows new rows, and flags those outside their band.
"""

# %%
# Three sensors feel a shaft and a resonance that noise keeps ringing. Later there is a
# knock, one sensor is down for a while, and at last the resonance gets louder.
import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

from skdmdsp import AutoSparseDMD

rng = np.random.default_rng(0)
t = np.arange(2300)
forcing = rng.normal(0, np.where(t < 2240, 0.05, 0.5))
resonance = lfilter([1], [1, -1.2, 0.9], forcing)
X = np.sin(0.15 * t[:, None] + [0, 1, 2]) + np.outer(resonance, [1, 0.5, -0.7])
X += rng.normal(0, 0.05, X.shape)
X[2070, 0] += 1.5
X[2130:2170, 0] = np.nan

# %%
# Each row is compared with its forecast before the model sees it.
model = AutoSparseDMD().fit(X[:2000])
new = t[2000:]
expected, std = np.empty((2, len(new), 3))
for step, row in enumerate(new):
    expected[step], std[step] = model.forecast(1, return_std=True)
    model.update(X[[row]])
flagged = new[(abs(X[new] - expected) > 5 * std).any(axis=1)]
print("first flags:", flagged[:2])

# %%
# The other sensors carry the forecast through the gap. Once the errors stay large, the
# band widens, so a lasting fault is flagged at its start.
_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
low, high = (expected + sign * 5 * std for sign in (-1, 1))
ax.fill_between(new, low[:, 0], high[:, 0], color="#9ecae9", label="± 5 std")
ax.plot(new, X[new, 0], color="#333333", linewidth=0.8, label="first sensor")
ax.plot(flagged, X[flagged, 0], "o", color="#D55E00", markersize=5, label="flagged")
ax.set(xlabel="Row", ylabel="Reading")
_ = ax.legend(loc="lower left", ncols=3)
