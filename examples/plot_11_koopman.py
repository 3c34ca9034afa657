"""
Koopman eigenvalues of a nonlinear system
=========================================

In polynomials of its state, this nonlinear system is linear, and DMD is exact.
"""

# %%
# x flips and decays, and y is drawn to the parabola y = x². The functions x and y − x²
# change by the factors λ and μ in each step. So do their products, and the Koopman
# eigenvalues are λʲ μᵏ.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.preprocessing import PolynomialFeatures

from skdmdsp import ExtendedDMD, SparseDMD

LAMBDA, MU = -0.9, 0.5


def trajectory(x, y, n_steps=20):
    states = [(x, y)]
    for _ in range(n_steps):
        x, y = LAMBDA * x, MU * y + (LAMBDA**2 - MU) * x**2
        states.append((x, y))
    return np.array(states)


starts = np.random.default_rng(0).uniform(-1, 1, (10, 2))
X = np.vstack([trajectory(*start) for start in starts])
runs = np.repeat(range(10), 21)

# %%
# The monomials up to degree 2 hold nine of those eigenfunctions, since y² brings x⁴.
# Delays give the six features room for them all.
model = ExtendedDMD(PolynomialFeatures(2), SparseDMD(gamma=0, n_delays=3))
model.fit(X, runs=runs)
powers = [(j, k) for k in range(3) for j in range(5 - 2 * k)]
exact = np.array([LAMBDA**j * MU**k for j, k in powers])
found = model.eigs_[np.abs(model.eigs_ - exact[:, None]).argmin(axis=1)]
error = np.abs(found - exact).max()
print(f"{model.n_modes_} eigenvalues, exact to nine digits: {error < 1e-9}")

# %%
# The linear model follows a new trajectory from its first three states, and answers in
# x and y.
truth = trajectory(1.2, -1.0)
forecast = model.forecast(18, truth[:3])

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
rings = {"color": "#777777", "fillstyle": "none", "markersize": 10}
left.plot(exact, "o", label="exact", **rings)
left.plot(found.real, ".", color="#0072B2", label="ExtendedDMD")
left.set_xticks(range(9), [f"{j}, {k}" for j, k in powers])
left.set(xlabel="Powers j, k", ylabel="Eigenvalue")
left.legend()
right.plot(*truth.T, "o", label="true", **rings)
right.plot(*forecast.T, ".", color="#0072B2", label="forecast")
right.set(xlabel="x", ylabel="y")
_ = right.legend()
