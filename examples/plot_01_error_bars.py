"""
A noisy record, with error bars
===============================

Three decaying tones in three channels, under noise half as large as they are. Nothing
is tuned: neither the count, nor a rank, nor delays.
"""

# %%
import numpy as np

from skdmdsp import AutoSparseDMD, SparseDMD
from skdmdsp.datasets import make_oscillations
from skdmdsp.plotting import ReconstructionDisplay, SpectrumDisplay

planted = make_oscillations(
    300,
    3,
    frequencies=[2, 5, 11],
    growth_rates=[-0.1, -0.4, -0.2],
    noise=0.5,
    dt=0.02,
    random_state=0,
)
X = planted.data[:240]
model = AutoSparseDMD(dt=0.02).fit(X)
columns = ["frequency", "frequency_error", "growth_rate", "growth_rate_error"]
print(model.summary()[columns][::2].round(3))

# %%
# The bars are two standard errors. Plain DMD, even told the count and given delays,
# damps the modes too much: least squares on noisy snapshots always does.
plain = SparseDMD(0, rank=6, n_delays=10, dt=0.02).fit(X)
ax = SpectrumDisplay.from_estimator(model, plane="log", time_unit="s").ax_
ax.plot(planted.growth_rates, 2 * np.pi * planted.frequencies, "k+", label="Planted")
ax.plot(plain.growth_rates_, 2 * np.pi * plain.frequencies_, "s", label="Plain DMD")
_ = ax.legend()

# %%
# The band of the forecast holds the noise of the snapshots to come, and the errors of
# the model.
_ = ReconstructionDisplay.from_estimator(model, planted.data, time_unit="s")
