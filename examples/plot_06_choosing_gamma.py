"""
Choosing γ
==========

Six modes are planted in noise. Will model selection find exactly those?
"""

# %%
# On the relative scale one grid serves any record. Each fold is tested on later rows.
# Two scorers are used here, to compare them.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skdmdsp import (
    SparseDMD,
    SparseDMDCV,
    make_loss_scorer,
    performance_loss_scorer,
    sparsest_within,
)
from skdmdsp.datasets import make_oscillations
from skdmdsp.plotting import CrossValidationDisplay

X = make_oscillations(noise=0.1, random_state=0).data
gammas = np.geomspace(1e-3, 1, 13)
search = GridSearchCV(
    SparseDMD(gamma_scale="relative"),
    {"gamma": gammas},
    cv=TimeSeriesSplit(3),
    scoring={"paper": performance_loss_scorer, "prediction": make_loss_scorer(1)},
    refit=sparsest_within(metric="prediction"),
).fit(X)
best = search.best_estimator_
print(f"grid search: gamma = {best.gamma:.2f} keeps {best.n_modes_} modes")

# %%
# Held out, both losses are lowest where just the planted modes are kept.
_, ax = plt.subplots(layout="constrained")
for name, style, colour in [
    ("paper", "s--", "#777777"),
    ("prediction", "o-", "#0072B2"),
]:
    losses = -search.cv_results_[f"mean_test_{name}"]
    ax.semilogx(gammas, losses, style, color=colour, label=f"{name} loss")
ax.axvline(best.gamma, color="#D55E00", linestyle=":", label="chosen")
ax.set(xlabel="γ, relative to what varies", ylabel="Held-out loss (%)", ylim=(9, 16))
_ = ax.legend()

# %%
# ``SparseDMDCV`` needs no grid, and decomposes each fold only once.
model = SparseDMDCV().fit(X)
print(f"SparseDMDCV: {model.n_modes_} modes at {model.frequencies_[::2].round(3)}")
_ = CrossValidationDisplay.from_estimator(model)
