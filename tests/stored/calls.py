"""A spread of public calls, whose results in the first release are kept beside this.

`python -m tests.stored.calls` records them, and never overwrites the record.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import skdmdsp
from skdmdsp import SparseDMD, SparseDMDCV, SparseDMDPath, datasets, plotting

FILE = Path(__file__).with_name("release1.json")


def _planted(*shape, **more):
    more = {"noise": 0.02, "random_state": 0} | more
    return datasets.make_oscillations(*shape, **more).data


LONG, WIDE = _planted(120, 12), _planted(40, 4000)
MONTHS = pd.date_range("2020", periods=120, freq="MS")
LAND = np.where(np.arange(12) == 5, np.nan, LONG).reshape(120, 3, 4)
FITS = {
    "default": (SparseDMD(), LONG),
    "wide": (SparseDMD(), WIDE),
    "very long": (SparseDMD(), _planted(15_000, 10, noise=1e-4)),
    "complex": (SparseDMD(dt=0.5), _planted(60, 9, complex_valued=True)),
    "single precision": (SparseDMD(), LONG.astype("f4")),
    "gamma": (SparseDMD(20.0, 3.0, polish=False), LONG),
    "count": (SparseDMD(n_modes=4, exact=True), WIDE),
    "loss": (SparseDMD(max_loss=50, rank=0.999), LONG),
    "delays": (SparseDMD(n_delays=12, rank="optimal"), LONG[:, :2]),
    "tls": (SparseDMD(rank=6, debias="tls"), LONG),
    "forward and backward": (SparseDMD(rank=6, debias="forward_backward"), LONG),
    "support": (SparseDMD(n_modes=4, refine="support"), LONG),
    "full": (SparseDMD(n_modes=6, refine="full"), LONG),
    "channel": (SparseDMD(n_modes=6, rank=15), datasets.make_poiseuille().data),
    "frame": (SparseDMD(), pd.DataFrame(LONG, MONTHS).add_prefix("s")),
    "field": (SparseDMD(), xr.DataArray(LAND, {"time": MONTHS}, ["time", "y", "x"])),
    "cross-validated": (SparseDMDCV(cv=3, horizon=2), LONG),
}
ATTRIBUTES = """eigs_ amplitudes_ modes_ frequencies_ growth_rates_ n_modes_ loss_
gamma_ dmd_eigs_ dmd_amplitudes_ support_ rank_ singular_values_ n_features_in_"""
COLUMNS = ["frequency", "period", "growth_rate", "amplitude", "contribution"]


def as_released(estimator):
    """Apply the upgrade step that gives the paper's problem, as the defaults did."""
    parameters = estimator.get_params()
    is_delayed = parameters["n_delays"] != "auto"
    return estimator.set_params(
        n_delays=parameters["n_delays"] if is_delayed else 1,
        rank=parameters["rank"] or "full",
    )


def of_a_model(model, X):
    results = {name: getattr(model, name) for name in ATTRIBUTES.split()}
    return results | {
        "transform": model.transform(X),
        "inverse_transform": model.inverse_transform(model.transform(X)),
        "predict": model.predict(X),
        "reconstruct": model.reconstruct(),
        "between": model.reconstruct([0.25, 7]),
        "forecast": model.forecast(5),
        "restart": model.forecast(5, X[:30]),
        "score": model.score(X),
        "summary": model.summary()[COLUMNS],
        "to_xarray": model.to_xarray(),
        "paper's loss": skdmdsp.performance_loss_scorer(model, X[10:]),
        "three steps": skdmdsp.make_loss_scorer(3, 0.1)(model, X),
        "performance_loss": skdmdsp.performance_loss(X, model.reconstruct()),
    }


def of_a_path():
    path = as_released(SparseDMDPath(np.geomspace(0.5, 300, 8))).fit(LONG)
    names = ["gammas_", "n_modes_", "losses_", "eigs_", "amplitudes_", "support_"]
    results = {name: getattr(path, name) for name in names}
    return results | of_a_model(path.select(n_modes=6), LONG)


def results(name):
    """Return each result's type, shape and last index label, and some of its values."""
    if name == "path":
        found = of_a_path()
    else:
        model, X = FITS[name]
        found = of_a_model(as_released(model).fit(X), X)
    described = {}
    for call, result in found.items():
        flat = np.asarray(result, complex).ravel()
        sample = flat[np.unique(np.linspace(0, len(flat) - 1, 6).astype(int))]
        last = result.index[-1] if isinstance(result, pd.DataFrame) else None
        kind = type(result).__name__ if np.ndim(result) else "number"
        described[call] = [f"{kind} {np.shape(result)} {last}"] + [
            float(f"{value:.10g}") for value in sample.view(float)
        ]
    return described


def signatures():
    """Return the name, kind and default of every public argument."""
    found = {}
    for module in (skdmdsp, datasets, plotting):
        for name in module.__all__:
            value = getattr(module, name)
            members = inspect.getmembers(value) if inspect.isclass(value) else []
            for label, function in [("", value), *members]:
                ours = getattr(function, "__module__", None) or ""
                if ours.startswith("skdmdsp") and not label.startswith("_"):
                    found[f"{name}.{label}"] = [
                        f"{p.kind.name} {p.replace(annotation=p.empty)}"
                        for p in inspect.signature(function).parameters.values()
                    ]
    return found


if __name__ == "__main__":
    record = {name: results(name) for name in [*FITS, "path"]}
    record["signatures"] = signatures()
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    with FILE.open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
