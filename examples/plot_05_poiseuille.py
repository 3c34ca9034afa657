"""
The paper's Poiseuille study
============================

Small disturbances of a channel flow are a sum of decaying waves and one that grows.
DMD finds 26 modes in 101 snapshots. How few of them explain the flow?
"""

# %%
# One decomposition serves every γ.
import matplotlib.pyplot as plt
import numpy as np

from skdmdsp import SparseDMDPath
from skdmdsp.datasets import make_poiseuille
from skdmdsp.plotting import AmplitudeDisplay, ModeDisplay, PathDisplay, SpectrumDisplay

flow = make_poiseuille()
path = SparseDMDPath().fit(flow.data)

print("modes   loss, %")
for count in np.unique(path.n_modes_):
    print(f"{count:5d} {path.losses_[path.n_modes_ == count].min():9.3f}")

# %%
# A larger γ leaves fewer modes, at a higher loss.
_, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained", num="path")
for ax, kind in zip(axes, ["n_modes", "loss", "tradeoff"], strict=True):
    PathDisplay.from_estimator(path, kind=kind, ax=ax)

# %%
# The least damped DMD eigenvalues are those of the Orr–Sommerfeld operator. Sparser
# models thin out each branch, and keep the unstable wave to the last.
_, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained", num="spectra")
for (top, bottom), count in zip(axes.T, [13, 6, 3], strict=True):
    model = path.select(n_modes=count)
    top.plot(flow.spectrum.real, flow.spectrum.imag, "k.", ms=3, label="Operator")
    SpectrumDisplay.from_estimator(model, plane="log", ax=top)
    top.set(xlim=(-0.8, 0.05), ylim=(-1.05, -0.1))
    top.set_title(f"{model.n_modes_} modes, loss {model.loss_:.1f}%")
    AmplitudeDisplay.from_estimator(model, yscale="linear", ax=bottom)

# %%
# That last mode is the Tollmien–Schlichting wave. With ``refine="full"``, the same
# number of modes fits the record far better than the paper's selection does.
wave = path.select(n_modes=1)
print(f"last mode: log μ = {np.log(wave.eigs_[0]):.8f}")
print(f"operator:          {flow.spectrum[0]:.8f}")
for refine in (None, "support", "full"):
    print(
        f"6 modes, refine={refine}: {path.select(n_modes=6, refine=refine).loss_:.3f}%"
    )

_, ax = plt.subplots(figsize=(6, 3.2), layout="constrained", num="wave")
ModeDisplay.from_estimator(wave, grid=flow.grid, ax=ax)
_ = ax.set_xlabel("Wall-normal position (half-widths)")
