"""
Identify a system, and draw its frequency response
==================================================

A shaker drives a structure with two resonances, and one noisy sensor measures it. The
model needs no order, and leaves as a state-space system for SciPy or python-control.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

from skdmdsp import AutoSparseDMD, performance_loss
from skdmdsp.plotting import ReconstructionDisplay

dt, rng = 0.01, np.random.default_rng(0)
poles = 2 * np.pi * np.array([4 * (1j - 0.03), 15 * (1j - 0.02)])
denominator = np.poly(np.exp(dt * np.r_[poles, poles.conj()])).real
numerator = [0, 0.1, -0.15, 0.1, 0]
force = rng.standard_normal(1500)
clean = signal.lfilter(numerator, denominator, force)[:, None]
X = clean + 0.2 * clean.std() * rng.standard_normal(clean.shape)

model = AutoSparseDMD(dt=dt).fit(X[:1200], inputs=force[:1200])
print(model.summary()[["frequency", "frequency_error", "damping_ratio"]][::2].round(3))

# %%
# The last three seconds are simulated from the force alone.
simulated = model.forecast(300, future_inputs=force[1200:])
print(f"error: {performance_loss(clean[1200:], simulated):.0f}% of the true response")
display = ReconstructionDisplay.from_estimator(
    model, X, future_inputs=force[1200:], time_unit="s"
)
_ = display.axes_[0].set_xlim(10, 15)

# %%
# The frequency response agrees with the true one. The usual estimate from the cross
# spectrum is drawn behind it.
system = model.to_state_space()
hertz, cross = signal.csd(force, X[:, 0], 1 / dt, nperseg=256)
fitted = signal.ss2tf(system.A, system.B, system.C, system.D)
curves = {
    "Cross spectrum": cross / signal.welch(force, 1 / dt, nperseg=256)[1],
    "Model": signal.freqz(fitted[0][0], fitted[1], hertz, fs=1 / dt)[1],
    "Truth": signal.freqz(numerator, denominator, hertz, fs=1 / dt)[1],
}
_, (gain, phase) = plt.subplots(2, sharex=True, layout="constrained")
for (label, response), style in zip(curves.items(), ["C7.", "C0", "k--"], strict=True):
    gain.semilogy(hertz, np.abs(response), style, label=label)
    phase.plot(hertz, np.angle(1j * response, deg=True) - 90, style)
gain.set_ylabel("Gain")
phase.set(xlabel="Frequency (Hz)", ylabel="Phase (°)", xlim=(0, 30))
_ = gain.legend()
