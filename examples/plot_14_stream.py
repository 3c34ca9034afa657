"""
A simulation that is never stored
=================================

``partial_fit`` takes the snapshots as a solver writes them, and keeps only their
leading principal components. The modes can be read at any time.
"""

# %%
# Waves on a string with fixed ends, by finite differences. It is plucked near one end,
# and a probe adds a little noise to each snapshot.
import matplotlib.pyplot as plt
import numpy as np

from skdmdsp import SparseDMD

N_POINTS, COURANT, STRIDE = 1000, 0.9, 100
x = np.linspace(0, 1, N_POINTS + 1)
dt = STRIDE * COURANT / N_POINTS


def snapshots(n_snapshots):
    rng = np.random.default_rng(0)
    before = now = x * (1 - x) ** 6
    for _ in range(n_snapshots):
        yield now + rng.normal(0, 1e-3, now.shape)
        for _ in range(STRIDE):
            curvature = np.pad(np.diff(now, 2), 1)
            before, now = now, 2 * now - before + COURANT**2 * curvature


# %%
# Standing waves need delays. The string's frequencies are 0.5, 1, 1.5 and so on.
model = SparseDMD(n_modes=6, rank=16, n_delays=4, dt=dt)
rows, times, found = [], [], []
for count, snapshot in enumerate(snapshots(120), start=1):
    rows.append(snapshot)
    if len(rows) == 10:
        model.partial_fit(np.array(rows))
        rows.clear()
        frequencies = model.frequencies_[model.frequencies_ > 0]
        times += [count * dt] * len(frequencies)
        found += list(frequencies)
print("frequencies:", np.sort(frequencies).round(2))

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
left.plot(times, found, "o", color="#0072B2")
left.set(xlabel="Time simulated so far", ylabel="Frequencies of the retained modes")
for mode, frequency in zip(model.modes_[::2], model.frequencies_[::2], strict=True):
    right.plot(
        x, (mode * np.conj(mode[100]) / abs(mode[100])).real, label=f"{frequency:.1f}"
    )
right.set(xlabel="Position", ylabel="Shape of the mode")
_ = right.legend(title="Frequency")
