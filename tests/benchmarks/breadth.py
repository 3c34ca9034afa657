"""Every public method through every interface, each over a floor or a peer.

Times are processor time on one thread of BLAS. A call of under 0.3 s is repeated.
"""

import copy
import tempfile
import time
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import zarr
from sklearn.base import clone
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from threadpoolctl import threadpool_limits

from skdmdsp import (
    AutoSparseDMD,
    ExtendedDMD,
    ModeTracker,
    SparseDMD,
    SparseDMDCV,
    SparseDMDPath,
    datasets,
    sparsest_within,
)

from .measure import header, quietly, row, verdict


def tones(n_rows, n_features):
    planted = datasets.make_oscillations(n_rows, n_features, noise=0.3, random_state=1)
    return planted.data


def seconds(call):
    times = []
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        while len(times) < 5 and min(times, default=0) < 0.3:
            start = time.process_time()
            quietly(call)
            times.append(time.process_time() - start)
    return min(times)


def spoilt(X, share):
    """Return X with this share of gaps, or with one."""
    gaps = np.random.default_rng(0).random(X.shape) < share
    gaps[len(X) // 3, X.shape[1] // 2] = True
    return np.where(gaps, np.nan, X)


def search(X, gammas):
    with tempfile.TemporaryDirectory() as folder:
        memory = folder if len(gammas) > 1 else None
        GridSearchCV(
            SparseDMD(gamma_scale="relative", memory=memory),
            {"gamma": gammas},
            cv=TimeSeriesSplit(),
            refit=sparsest_within(),
        ).fit(X)


def jobs_of_fits():
    """Yield a record, what is compared, the two calls and the largest ratio wanted."""
    X = tones(3000, 2000)
    ten = SparseDMD(rank=10)
    svd = partial(TruncatedSVD(10).fit, X)
    yield X, "rank=10 / TruncatedSVD", partial(ten.fit, X), svd, 5
    by_row = partial(ten.score, da.from_array(X, chunks=(1, -1), name=False))
    yield X, "score, Dask by row / array", by_row, partial(ten.score, X), 15
    X = tones(1000, 3000)
    plain = partial(SparseDMD().fit, X)
    inputs = np.random.default_rng(0).standard_normal((len(X), 2))
    yield X, "fit with inputs / without", partial(plain, inputs=inputs), plain, 7
    yield X, "SparseDMDCV / SparseDMD", partial(SparseDMDCV().fit, X), plain, 8
    for shape in [(200, 500), (500, 500), (5000, 30)]:
        X = tones(*shape) + 300
        many, one = (partial(search, X, g) for g in (np.geomspace(1e-3, 1, 13), [0.01]))
        yield X, "13 γ with memory / one γ", many, one, 3


def jobs_of_containers():
    X = tones(300, 20_000)
    plain = SparseDMD(n_modes=6).fit(X)
    names = [f"sensor {number}" for number in range(X.shape[1])]
    dates = pd.date_range("2020", periods=len(X))
    frames = {"pandas": pd.DataFrame(X, dates, names), "polars": pl.DataFrame(X, names)}
    for kind, frame in frames.items():
        ours = partial(clone(plain).fit(frame).transform, frame)
        yield X, f"transform, {kind} / array", ours, partial(plain.transform, X), 5
    store = zarr.create_array({}, data=X, chunks=(1, X.shape[1]))
    for kind, Y in {"array": X, "Zarr": store}.items():
        yield (
            X,
            f"forecast from {kind} / from its last row",
            partial(plain.forecast, 10, Y),
            lambda Y=Y: plain.forecast(10, Y[-1:]),
            2,
        )


def jobs_of_the_filter():
    for (n_rows, n_features), most in [((20_000, 8), 60), ((300, 5000), 120)]:
        X, later = np.split(tones(2 * n_rows, n_features), 2)
        model = AutoSparseDMD().fit(X)
        floor = partial(model.predict, X)
        one, many = (partial(model.impute, spoilt(X, share)) for share in (0, 0.1))
        yield X, "impute, one gap / predict", one, floor, 15
        yield X, "impute, 10% gaps / predict", many, floor, most
        yield X, "update / predict", partial(updated, model, later), floor, 3


def updated(model, rows):
    return copy.copy(model).update(rows)


def interfaces():
    """the calls that have a target."""
    header("job / floor", "X", "ms", "floor, ms", "ratio")
    for jobs in (jobs_of_fits, jobs_of_containers, jobs_of_the_filter):
        for X, name, ours, floor, most in jobs():
            mine, least = seconds(ours), seconds(floor)
            shape = " × ".join(map(str, X.shape))
            row(
                name,
                shape,
                1e3 * mine,
                1e3 * least,
                verdict(mine / least, at_most=most),
            )


def calls_of(estimator, X, later):
    """Return a call of each public method of an estimator, by its name."""
    fitted = quietly(clone(estimator).fit, X)
    arguments = {
        "transform": (X,),
        "predict": (X,),
        "score": (X,),
        "forecast": (len(X),),
        "impute": (spoilt(X, 0.01),),
    }
    plain = [
        "reconstruct",
        "summary",
        "to_xarray",
        "to_state_space",
        "compute",
        "select",
    ]
    arguments |= dict.fromkeys(plain, ())
    if hasattr(fitted, "inverse_transform"):
        arguments["inverse_transform"] = (fitted.transform(X),)
        arguments["get_feature_names_out"] = ()
    calls = {
        name: partial(getattr(fitted, name), *given)
        for name, given in arguments.items()
        if hasattr(fitted, name)
    }
    for name in ("fit", "fit_transform", "partial_fit"):
        if hasattr(fitted, name):
            calls[name] = lambda name=name: getattr(clone(estimator), name)(X)
    if hasattr(fitted, "update"):
        calls["update"] = partial(updated, fitted, later)
    return calls


def methods():
    """every public method, over PCA(6).fit_transform of the same record."""
    records = [np.split(tones(2 * n, m), 2) for n, m in [(200, 50), (400, 20_000)]]
    floors = [seconds(partial(PCA(6).fit_transform, X)) for X, _ in records]
    estimators = [
        SparseDMD(),
        SparseDMDPath(),
        SparseDMDCV(),
        AutoSparseDMD(),
        ExtendedDMD(PCA(10)),
        ModeTracker(window=100),
    ]
    header("method", "200 × 50, ms", "ratio", "400 × 20,000, ms", "ratio")
    for estimator in estimators:
        small, large = (calls_of(estimator, *record) for record in records)
        for name in small:
            times = seconds(small[name]), seconds(large[name])
            cells = [
                (1e3 * t, t / floor) for t, floor in zip(times, floors, strict=True)
            ]
            row(f"{type(estimator).__name__}.{name}", *cells[0], *cells[1])
