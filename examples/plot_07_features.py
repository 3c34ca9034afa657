"""
Modal coordinates as features
=============================

A virtual sensor: from 400 noisy channels, estimate a load that follows one weak
oscillation. Louder, irregular disturbances hide it. Principal components go to what
is loud, while sparse DMD goes to what oscillates.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from skdmdsp import SparseDMD
from skdmdsp.datasets import make_oscillations

rng = np.random.default_rng(0)
planted = make_oscillations(
    600, 400, frequencies=[0.02, 0.07], amplitudes=[20, 8], noise=0.1, random_state=0
)
X = planted.data + rng.standard_normal((600, 4)) @ rng.standard_normal((4, 400))
load = np.cos(2 * np.pi * 0.07 * planted.times + 1)
train, test = slice(500), slice(500, None)

# %%
# Each model hands four columns to the same regression. ``transform`` treats every row
# alone, so once the model is fitted, the order of the rows no longer matters.
reducers = {
    "PCA": (PCA(4), "#D55E00"),
    "SparseDMD": (SparseDMD(n_modes=4, rank="optimal"), "#0072B2"),
}
_, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
ax.plot(planted.times[test], load[test], color="0.75", linewidth=4, label="True")
for name, (reducer, colour) in reducers.items():
    pipeline = make_pipeline(reducer, LinearRegression()).fit(X[train], load[train])
    label = f"{name}, R² = {pipeline.score(X[test], load[test]):.2f}"
    print(label)
    ax.plot(planted.times[test], pipeline.predict(X[test]), color=colour, label=label)
ax.set(xlabel="Time (step)", ylabel="Load (arbitrary units)")
_ = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
