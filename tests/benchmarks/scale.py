"""Large records in memory."""

import itertools

import numpy as np
from sklearn.decomposition import IncrementalPCA

from skdmdsp import SparseDMD
from skdmdsp.datasets import make_oscillations

from .measure import header, peak_bytes, race, row, seconds, verdict

FREQUENCIES = [0.0, 0.03, 0.11, 0.23, 0.37]


def planted(n_samples, n_features, noise=0.05):
    return make_oscillations(
        n_samples, n_features, frequencies=FREQUENCIES, noise=noise, random_state=0
    ).data


def tall_data():
    """257 × 400,000 with n_modes=9."""
    from pydmd import DMD

    X, model = planted(257, 400_000), SparseDMD(n_modes=9)
    header("data", "fit", "against", "that", "ratio")
    ours, product = race(lambda: model.fit(X), lambda: X @ X.T, 9)
    name = f"condition {model.singular_values_[0] / model.singular_values_[-1]:.0f}"
    row(
        name,
        f"{ours:.3g} s",
        "X @ X.T",
        f"{product:.3g} s",
        verdict(ours / product, at_most=1.4),
    )
    theirs = seconds(DMD(svd_rank=-1, opt=True).fit, X.T, repeats=1)
    row(
        name,
        f"{ours:.3g} s",
        "PyDMD's DMD",
        f"{theirs:.3g} s",
        verdict(theirs / ours, at_least=20),
    )

    single = X.astype(np.float32)
    ours, theirs = race(lambda: model.fit(single), lambda: model.fit(X), 9)
    ratio = verdict(ours / theirs, at_most=1.05)
    row("float32", f"{ours:.3g} s", "float64", f"{theirs:.3g} s", ratio)

    graded = planted(257, 400_000, noise=7.4e-10)
    ours = seconds(model.fit, graded)
    theirs = seconds(
        lambda: np.linalg.svd(graded[:-1].T, full_matrices=False), repeats=1
    )
    name = f"condition {model.singular_values_[0] / model.singular_values_[-1]:.0e}"
    row(
        name,
        f"{ours:.3g} s",
        "the SVD",
        f"{theirs:.3g} s",
        verdict(theirs / ours, at_least=3),
    )

    cases = {"float64": X, f"float64, {name}": graded, "float32": single}
    for dtype in (np.int32, np.int16, np.uint8):
        cases[dtype.__name__] = (128 + X * (127 / np.abs(X).max())).astype(dtype)
    for name, data in cases.items():
        peak = peak_bytes(model.fit, data)
        ratio = verdict(peak / data.nbytes, at_most=0.25)
        row(name, f"{peak / 1e6:.0f} MB", "X", f"{data.nbytes / 1e6:.0f} MB", ratio)


def growth():
    """time and extra memory at ten times the features, and the snapshots."""
    header("shape", "n_delays", "time, s", "ratio", "memory, MB", "ratio")
    for n_delays, noise, shapes in [
        (1, 0.05, [(257, 40_000), (257, 400_000)]),
        (1, 0.05, [(100, 40_000), (1000, 40_000)]),
        (1, 1e-4, [(100_000, 20), (1_000_000, 20)]),
        (200, 0.01, [(10_000, 1), (100_000, 1)]),
    ]:
        model, first = SparseDMD(n_modes=9, n_delays=n_delays), None
        for shape in shapes:
            X = planted(*shape, noise)
            time, peak = (
                seconds(model.fit, X, repeats=2),
                peak_bytes(model.fit, X) / 1e6,
            )
            ratios = (time / first[0], peak / first[1]) if first else ("", "")
            row(
                "{:,} × {:,}".format(*shape), n_delays, time, ratios[0], peak, ratios[1]
            )
            first = time, peak


def streaming():
    """257 × 400,000 in chunks of 16, with rank=20, beside IncrementalPCA."""
    X = make_oscillations(257, 400_000, noise=0.1, random_state=0).data

    def stream(model, n_rows=257, n_first=16):
        edges = [0, *range(n_first, n_rows, 16), n_rows]
        for start, stop in itertools.pairwise(edges):
            model.partial_fit(X[start:stop])

    ours = seconds(stream, SparseDMD(rank=20), repeats=1)
    # Its first chunk must have as many rows as it has components.
    theirs = seconds(stream, IncrementalPCA(20), 257, 32, repeats=1)
    peaks = [peak_bytes(stream, SparseDMD(rank=20), n) / X[0].nbytes for n in (96, 257)]
    header("s", "IncrementalPCA, s", "ratio", "snapshots held, 96 rows", "257 rows")
    row(ours, theirs, verdict(ours / theirs, at_most=0.5), *peaks)
