"""Records that are long and wide, and long series: three tones in 30% noise."""

import dask.array as da
import numpy as np
from distributed import Client

from skdmdsp import AutoSparseDMD, SparseDMD
from skdmdsp._input.storage import blocks
from tests.benchmarks.accuracy import bopdmd

from .measure import header, peak_bytes, race, row, seconds, verdict


def tones(n_samples, n_features):
    rng = np.random.default_rng(0)
    courses = np.exp(2j * np.pi * np.outer(np.arange(n_samples), [0.03, 0.11, 0.23]))
    X = rng.standard_normal((n_samples, n_features))
    modes = rng.standard_normal((6, n_features)) / (0.3 * np.sqrt(3))
    for start in range(0, n_samples, 500):
        X[start : start + 500] += courses.view(float)[start : start + 500] @ modes
    return X


def compare(work, ours, against, theirs, **target):
    ratio = theirs / ours if "at_least" in target else ours / theirs
    row(work, ours, against, theirs, verdict(ratio, **target))


def long_and_wide():
    """thousands of snapshots of 20,000 features, beside the products they need."""
    header("fit", "s", "against", "s", "ratio")
    X = tones(2000, 20_000)
    gram = seconds(lambda: X @ X.T, repeats=5)
    eig = seconds(np.linalg.eig, np.random.default_rng(0).standard_normal((2000, 2000)))
    plain, cut, auto = SparseDMD(), SparseDMD(rank=20), AutoSparseDMD()
    compare(
        "SparseDMD(), 2,000",
        seconds(plain.fit, X),
        "Gram + eig",
        gram + eig,
        at_most=1.4,
    )
    ours, gram = race(lambda: cut.fit(X), lambda: X @ X.T)
    compare("rank=20, 2,000", ours, "Gram", gram, at_most=2)
    ours, gram = race(lambda: auto.fit(X), lambda: X @ X.T)
    compare("AutoSparseDMD(), 2,000", ours, "Gram", gram, at_most=4)
    theirs = seconds(bopdmd, X, False, repeats=1)
    compare("AutoSparseDMD(), 2,000", ours, "BOPDMD", theirs, at_least=10)
    assert plain.n_modes_ == cut.n_modes_ == auto.n_modes_ == 6

    X = tones(10_000, 20_000)
    gram = seconds(lambda: X @ X.T, repeats=1)
    compare("AutoSparseDMD(), 10,000", seconds(auto.fit, X), "Gram", gram, at_most=1)
    share = peak_bytes(auto.fit, X) / X.nbytes
    row("its extra memory", "", "X", "", verdict(share, at_most=0.25))
    assert auto.n_modes_ == 6


def wide():
    """257 × 400,000, in memory and on a local cluster."""
    header("AutoSparseDMD()", "s", "against", "s", "ratio")
    X = tones(257, 400_000)

    def show(name, data):
        ours, theirs = race(
            lambda: AutoSparseDMD().fit(data), lambda: SparseDMD().fit(data)
        )
        compare(name, ours, "SparseDMD()", theirs, at_most=1.5)

    show("in memory", X)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        parts = client.scatter(np.hsplit(X, 16))
        show(
            "on Dask",
            da.hstack([da.from_delayed(p, (257, 25_000), float) for p in parts]),
        )


def long_series():
    """one series at ten times the length, and with 2,000 delays."""
    header("AutoSparseDMD()", "s", "against", "s", "ratio")
    model, X, tenth = AutoSparseDMD(), tones(1_000_000, 1), tones(100_000, 1)
    ours, theirs = race(lambda: model.fit(X), lambda: model.fit(tenth), 3)
    compare("1,000,000 samples", ours, "100,000", theirs, at_most=11)
    per_row = peak_bytes(model.fit, X) / len(X)
    row("its extra memory", "", "bytes a row", "", verdict(per_row, at_most=400))
    assert model.n_modes_ == 6

    print()
    header("SparseDMD(n_delays=2000, rank=10)", "s", "against", "s", "ratio")
    ours = seconds(SparseDMD(n_delays=2000, rank=10).fit, X, repeats=1)
    # The QR route takes a fixed time for each row, so a twentieth of them is timed.
    qr = 20 * seconds(blocks.BlockRecord(X[:52_000]).window_factor, 2001, repeats=1)
    compare("1,000,000 samples", ours, "its QR route", qr, at_least=10)
