"""
Choosing γ
==========

Six modes are planted in noise. Will model selection find exactly those?
"""

# %%
# A search over γ needs time-ordered splits with long training folds, since γ grows
# with the record. The scaler must not remove the mean.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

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
gammas = np.geomspace(0.3, 3000, 13)
search = GridSearchCV(
    make_pipeline(StandardScaler(with_mean=False), SparseDMD()),
    {"sparsedmd__gamma": gammas},
    cv=TimeSeriesSplit(3, test_size=20),
    scoring={"paper": performance_loss_scorer, "prediction": make_loss_scorer(1)},
    refit=sparsest_within(1.0, metric="prediction"),
).fit(X)
best = search.best_estimator_[-1]
print(f"grid search: γ = {best.gamma_:.0f} keeps {best.n_modes_} modes")

# %%
# Even held out, the paper's loss only falls as γ does. Prediction has a minimum.
_, ax = plt.subplots(layout="constrained")
for name, style, colour in [
    ("paper", "s--", "#777777"),
    ("prediction", "o-", "#0072B2"),
]:
    losses = -search.cv_results_[f"mean_test_{name}"]
    ax.semilogx(gammas, losses, style, color=colour, label=f"{name} loss")
ax.axvline(best.gamma_, color="#D55E00", linestyle=":", label="chosen")
ax.set(xlabel="γ (units of the data)", ylabel="Held-out loss (%)", ylim=(9, 16))
_ = ax.legend()

# %%
# ``SparseDMDCV`` needs no grid, and decomposes each fold only once.
model = SparseDMDCV().fit(X)
print(f"SparseDMDCV: {model.n_modes_} modes at {model.frequencies_[::2].round(3)}")
_ = CrossValidationDisplay.from_estimator(model)
