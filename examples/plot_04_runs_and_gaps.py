"""
Several trials, with gaps
=========================

A structure is struck three times, and six sensors record its ringing. The trials differ
in length, a fifth of the values are lost, and in one trial a sensor fails for a while.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np

from skdmdsp import AutoSparseDMD
from skdmdsp.plotting import ReconstructionDisplay

rng = np.random.default_rng(0)
rates = np.array([-0.8 + 2j * np.pi * 3, -1.5 + 2j * np.pi * 7.5])
modes = np.sin(np.outer([1, 2], np.linspace(0.3, 2.8, 6)))
trials = [
    (rng.normal(size=4).view(complex) * np.exp(np.outer(np.arange(n) / 100, rates)))
    @ modes
    for n in (200, 120, 160)
]
X = np.vstack(trials).real + rng.normal(0, 0.1, (480, 6))
X[rng.random(X.shape) < 0.2] = np.nan
X[40:110, 1] = np.nan

# %%
# The trials share frequencies and shapes, and each has its own amplitudes.
runs = np.repeat(["first", "second", "third"], [200, 120, 160])
model = AutoSparseDMD(dt=0.01).fit(X, runs=runs)
print(model.summary()[["frequency", "frequency_error", "damping_ratio"]][::2].round(3))
print(abs(model.amplitudes_[:, ::2]).round(1))

# %%
# The reconstruction fills the gaps, here those of the sensor that failed.
_, axes = plt.subplots(3, figsize=(8, 6), sharex=True, layout="constrained")
for run, ax in enumerate(axes):
    ReconstructionDisplay.from_estimator(
        model, X, features=[1], run=run, n_steps=40, time_unit="s", ax=ax
    )
    ax.set_ylabel(f"Trial {run + 1}")
    ax.label_outer()
    ax.get_legend().set_visible(run == 0)
