"""Check that a change of the code changes no result.

    python -m tests.benchmarks.unchanged record FILE     # before the change
    python -m tests.benchmarks.unchanged compare FILE    # after each step

The fits cover every route through both wings. Results depend on the BLAS library to
rounding, so the file serves on the machine that wrote it.
"""

import argparse
import itertools
import pickle
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
from scipy import signal

from skdmdsp import (
    AutoSparseDMD,
    SparseDMD,
    SparseDMDCV,
    datasets,
    make_loss_scorer,
)
from tests import everyday, planted, records, systems
from tests.paper import flows
from tests.stored import filters

#: Results agree to rounding if they differ by less than this share of their norm.
ROUNDING = 1e-7
HORIZON = 12


def planted_records():
    """Yield a name, a record, the arguments of `fit` and those of the estimator."""
    for name, (X, rows) in filters.records().items():
        yield f"stored {name}", X, rows, {}
    shapes = [(200, 1), (200, 10), (200, 400), (2000, 20), (50, 500)]
    variants = [None, "mean", "decay", "complex"]
    for shape, memory, variant in itertools.product(shapes, (0.0, 0.7), variants):
        X = planted.tones(shape, 0.3, memory, variant=variant).X
        yield f"tones {shape} {memory} {variant}", X, {}, {}
    for space in ("correlated", "unequal"):
        yield space, planted.tones((200, 40), 0.3, 0.7, space=space).X, {}, {}
    gaps = ["at random", "blocks", "sensors"]
    for kind, width, level in itertools.product(gaps, (3, 40), (0.0, 0.3)):
        X = planted.tones((200, width), level, 0.7, variant="mean").X
        yield f"gaps {kind} {width} {level}", planted.with_gaps(X, kind), {}, {}
    for count, width in itertools.product((1, 3), (1, 10, 300)):
        yield f"ringing {count} {width}", planted.ringing(count, width).X, {}, {}
    for kind in gaps:
        X = planted.with_gaps(planted.ringing(2, 3).X, kind)
        yield f"ringing with gaps {kind}", X, {}, {}
    for kind in planted.UNEVEN:
        times = planted.uneven_times(kind, 600)
        yield (
            f"ringing at {kind}",
            planted.ringing_at(times, 2, 3).X,
            {"times": times},
            {},
        )
        X = planted.tones((len(times), 2), 0.3, 0.7, times=times).X
        yield f"tones at {kind}", X, {"times": times}, {}


def awkward_records():
    """Yield records that take the rarer routes."""
    rng, t = np.random.default_rng(0), np.arange(600)[:, None]
    noise = rng.standard_normal((600, 3))
    tone = np.cos(0.4 * t + np.arange(3)) + 0.1 * noise
    spiked = tone + 30 * (t == 77) + 9 * (t == 300) * [1, 0, 0]
    yield "spikes", spiked, {}, {}
    yield "step", tone + 5 * (t > 350), {}, {}
    yield "bend", tone + np.exp(t / 200), {}, {}
    yield "chirp", np.cos(0.2 * t + 2e-4 * t**2) + 0.1 * noise, {}, {}
    yield "clipped", tone.clip(-0.8, 0.8), {}, {}
    yield "stuck", np.where((t > 100) & (t < 200), 0.3, tone), {}, {}
    yield "late tap", tone * (t > 100) * 0.99 ** (t - 100) + 1e-3 * noise, {}, {}
    yield "burst", tone * np.exp((t - 600) / 60) + 0.03 * noise.cumsum(axis=0), {}, {}
    yield "exact", 2 + datasets.make_oscillations(100, 20, random_state=0).data, {}, {}
    yield "float32", tone.astype("f4"), {}, {}
    for length in (2, 6, 50):
        yield f"runs of {length}", tone, {"runs": np.arange(600) // length}, {}
    unequal = {"runs": np.searchsorted([100, 107, 350], np.arange(600), "right")}
    yield "unequal runs", tone + t / 100 * [1, 2, 0] + 4, unequal, {}
    for params in (
        {"constraint": "neutral"},
        {"constraint": "stable"},
        {"forcing": "noise"},
        {"forcing": "none"},
        {"n_modes": 3},
        {"frequency_range": (0.2, 0.9), "dt": 0.5},
        {"feature_weight": [1, 0, 3]},
    ):
        yield str(params), 3 + planted.ringing(2, 3).X[:600] + tone, {}, params
    twins = planted.gaussian(rng, (4000, 2))
    twins = [
        signal.lfilter([1], [1, -np.exp(-0.02 + 1j * turn)], kicks)
        for turn, kicks in zip((0.5, 0.53), twins.T, strict=True)
    ]
    X = (np.transpose(twins) @ planted.gaussian(rng, (2, 6))).real
    yield "close driven modes", X + rng.standard_normal(X.shape), {}, {}
    wide = planted.tones((300, 3000), 0.3, 0.7, variant="mean").X
    yield "wide", wide, {}, {}
    yield "wide in units", wide * 10 ** rng.uniform(-3, 3, 3000), {}, {}
    yield "wide with lost rows", planted.with_gaps(wide, "blocks"), {}, {}
    yield (
        "wide with a spike",
        wide + 99 * (t[:300] == 50) * (np.arange(3000) == 7),
        {},
        {},
    )
    yield "lazy", da.from_array(wide, (100, 1000)), {}, {}
    yield "large", planted.tones((1500, 1200), 0.3, 0.7).X, {}, {}
    yield "long", planted.tones((40_000, 1), 0.3, 0.7).X, {}, {}


def records_with_inputs():
    """Yield planted systems."""
    for name, more in {
        "clean": {},
        "white": {"noise": 0.1},
        "red": {"noise": 0.2, "red": True, "real_mode": True},
        "forced": {"noise": 0.05, "process_noise": 0.5},
        "complex": {"noise": 0.1, "complex_valued": True},
    }.items():
        plant = systems.record(3, 2, 4, 0, **more)
        yield f"system {name}", plant.X, {"inputs": plant.U}, {}
    plant = systems.record(2, 1, 3, 1, noise=0.1)
    rows = {"inputs": plant.U}
    yield "system with gaps", planted.with_gaps(plant.X, "at random"), rows, {}
    yield "system with a trend", plant.X + np.arange(800)[:, None] / 99, rows, {}
    yield "system in runs", plant.X, rows | {"runs": np.arange(800) // 400}, {}


def real_records():
    """Yield those of the folders that are present."""
    if flows.AVAILABLE:
        for name in flows.PARAMETERS:
            yield name, flows.load(name), {}, {}
    if not records.AVAILABLE:
        return
    for record in everyday.load():
        yield record.name, record.X[:1500], {}, {}
    measured = records.load("measured")
    for name in ("length_of_day", "pole", "pmu", "mrs", "tide"):
        yield name, measured[name].reshape(len(measured[name]), -1), {}, {}
    yield "frame", signal.decimate(measured["frame"], 8, axis=0), {}, {}
    yield "wake", records.load("wake")["X"], {}, {}
    grid = records.load("two_area_grid")["X"]
    yield "grid", np.vstack(grid), {"runs": np.repeat(range(4), grid.shape[1])}, {}
    for index, (times, X, _) in enumerate(itertools.islice(records.stars(), 4)):
        yield f"star {index}", X, {"times": times}, {"frequency_range": (1, 5)}
    for name in ("robot_arm", "cd_player", "hair_dryer", "glass_furnace"):
        X, U, cut = systems.measured(name)
        yield name, X[:cut], {"inputs": U[:cut]}, {}


def fits():
    """Yield a name, an estimator, a record and the other arguments of `fit`."""
    for source in (planted_records, awkward_records, records_with_inputs, real_records):
        for name, X, rows, params in source():
            yield name, AutoSparseDMD(**params), X, rows
    X = planted.tones((120, 30), 0.1, variant="mean").X
    plant = systems.record(2, 2, 6, 0, n=200, noise=0.01)
    for estimator, data, rows in (
        (SparseDMD(), X, {}),
        (SparseDMD(n_modes=7, refine="full"), X, {}),
        (SparseDMD(n_modes=6, refine="full", n_delays=20), X[:, :1], {}),
        (SparseDMD(max_loss=9, refine="support", exact=True), X, {}),
        (SparseDMD(n_modes=7), X, {"runs": np.arange(120) // 40}),
        (SparseDMD(n_modes=4), plant.X, {"inputs": plant.U}),
        (SparseDMDCV(n_gammas=20), X, {}),
        (SparseDMDCV(n_gammas=10), plant.X, {"inputs": plant.U}),
    ):
        yield f"{estimator} {list(rows)}", estimator, data, rows


def results(model, X, rows):
    """Return the public attributes of a fitted model, and what its methods give."""
    found = {key: value for key, value in vars(model).items() if key.endswith("_")}
    ahead = {}
    if "inputs" in rows:
        n_runs = len(np.unique(rows.get("runs", 0)))
        ahead["future_inputs"] = rows["inputs"][: HORIZON * n_runs]
    if isinstance(model, AutoSparseDMD):
        ahead["return_std"] = True
    return found | {
        "modes": model.modes_,
        "reconstruct": model.reconstruct(),
        "forecast": model.forecast(HORIZON, **ahead),
        "forecast from X": model.forecast(HORIZON, X, **rows, **ahead),
        "predict": model.predict(X, **rows),
        "transform": model.transform(X, **rows),
        "score": model.score(X, **rows),
        "loss": make_loss_scorer()(model, X, **rows),
        "loss ahead": make_loss_scorer(1 + (len(X) > 600))(model, X, **rows),
    }


def run(only):
    """Yield the name, the seconds, the warnings and the results of each fit."""
    for name, estimator, X, rows in fits():
        if only not in name:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            began = time.perf_counter()
            estimator.fit(X, **rows)
            seconds = time.perf_counter() - began
            found = results(estimator, X, rows)
        arrays = {key: np.asarray(value) for key, value in found.items()}
        yield name, seconds, [str(one.message) for one in caught], arrays


def difference(new, old):
    """Return the norm of the change over that of the old result."""
    if new.shape != old.shape:
        return np.inf
    if old.dtype.kind not in "fc":
        return 0.0 if np.array_equal(new, old) else np.inf
    if not np.array_equal(np.isnan(new), np.isnan(old)):
        return np.inf
    change, size = (np.linalg.norm(np.nan_to_num(part)) for part in (new - old, old))
    return change / size if size else change


def compare(saved, only):
    """Print the fits that changed, and return their number."""
    n_changed, n_identical, worst, before, after = 0, 0, 0.0, 0.0, 0.0
    for name, seconds, said, arrays in run(only):
        old_seconds, old_said, old = saved[name]
        changes = {key: difference(arrays[key], old[key]) for key in old}
        key = max(changes, key=changes.get)
        if changes[key] > ROUNDING or said != old_said:
            n_changed += 1
            warned = "the same" if said == old_said else "other"
            print(f"{name}: {key} by {changes[key]:.1e}, with {warned} warnings")
        n_identical += not changes[key]
        worst = max(worst, changes[key])
        before, after = before + old_seconds, after + seconds
    print(f"{n_changed} changed and {n_identical} identical; at most by {worst:.1e}.")
    print(f"The fits took {after:.1f} s, and {before:.1f} s when they were recorded.")
    return n_changed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", default="", help="a part of the fits' names")
    options = parser.parse_args()
    if options.action == "compare":
        saved = pickle.loads(options.file.read_bytes())
        raise SystemExit(bool(compare(saved, options.only)))
    saved = {name: rest for name, *rest in run(options.only)}
    options.file.write_bytes(pickle.dumps(saved))
    print(f"Recorded {len(saved)} fits.")


if __name__ == "__main__":
    main()
