"""Whether AutoSparseDMD finds what was planted, and how true its error bars are."""

import contextlib
import io
import itertools
import os
import time
import warnings

import numpy as np
from joblib import Parallel, delayed

from skdmdsp import AutoSparseDMD, SparseDMD
from tests import planted

from .measure import header, row, seconds, verdict

#: Fewer seeds give a rougher result sooner.
N_SEEDS = int(os.environ.get("SEEDS", 10))
CASES = list(itertools.product(planted.GRID, range(N_SEEDS)))


def over(cases, function, *more):
    """Map on two processes, without the warnings of hopeless records."""

    def quietly(case):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(*case, *more)

    return Parallel(2)(delayed(quietly)(case) for case in cases)


def percent(flags):
    return 100 * float(np.mean(flags))


def covered(scores):
    return percent(np.abs(np.concatenate(scores)) < 1.96)


def against_the_peers():
    """the planted grid, beside SparseDMD and PyDMD's BOPDMD told the count."""
    results = np.array(over(CASES, _race))
    names = ["AutoSparseDMD()", "SparseDMD()", "BOPDMD", "BOPDMD started from DMD"]
    successes, times = (
        100 * results[..., 0].mean(axis=0),
        np.exp(np.log(results[..., 1]).mean(axis=0)),
    )
    header("method", "exactly the planted modes, %", "time, ms", "our time / its")
    row(names[0], verdict(successes[0], at_least=93), 1e3 * times[0], "")
    row(names[1], successes[1], 1e3 * times[1], times[0] / times[1])
    for name, share, taken in zip(names[2:], successes[2:], times[2:], strict=True):
        row(name, share, 1e3 * taken, verdict(times[0] / taken, at_most=2))


def _race(cell, seed):
    record, results = planted.tones(*cell, seed), []
    for method in (
        lambda X: AutoSparseDMD().fit(X).frequencies_,
        lambda X: SparseDMD().fit(X).frequencies_,
        lambda X: bopdmd(X, False),
        lambda X: bopdmd(X, True),
    ):
        start = time.perf_counter()
        frequencies = method(record.X)
        results.append(
            (planted.is_success(frequencies, record), time.perf_counter() - start)
        )
    return results


def bopdmd(X, from_dmd):
    from pydmd import BOPDMD, DMD

    if X.shape[1] < 10:
        X = np.hstack([X[lag : len(X) - 19 + lag] for lag in range(20)])
    try:
        start = np.log(DMD(svd_rank=6).fit(X.T).eigs + 0j) if from_dmd else None
        with contextlib.redirect_stdout(io.StringIO()):
            model = BOPDMD(svd_rank=6, init_alpha=start).fit(X.T, np.arange(len(X)))
    except (np.linalg.LinAlgError, ValueError):
        return np.empty(0)
    return model.eigs.imag / (2 * np.pi)


def on_variants():
    """the planted grid with other signals, other noise and gaps."""
    header(
        "record",
        "exactly the planted modes, %",
        "95% intervals cover, %",
        'forcing_ is "none", %',
    )
    low = [case for case in CASES if case[0][1] < 1]
    judged = dict(zip(CASES, over(CASES, _judge, {}, None), strict=True))

    def show(name, results):
        found, scores, none = zip(*results, strict=True)
        row(name, percent(found), covered(scores), percent(none))

    show("as it is", judged.values())
    show("its white noise", [judged[case] for case in CASES if not case[0][2]])
    show("its red noise", [judged[case] for case in CASES if case[0][2]])
    show("its 5% and 30% noise", [judged[case] for case in low])
    for name, cases, options, gaps in [
        ("with a mean", CASES, {"variant": "mean"}, None),
        ("with a real decay", CASES, {"variant": "decay"}, None),
        ("complex", CASES, {"variant": "complex"}, None),
        ("noise correlated in space", CASES, {"space": "correlated"}, None),
        ("noise unequal among features", CASES, {"space": "unequal"}, None),
        ("5% and 30%, 30% missing at random", low, {}, "at random"),
        ("those, 30% missing in blocks of rows", low, {}, "blocks"),
        ("those, each sensor down 30% of the time", low, {}, "sensors"),
    ]:
        show(name, over(cases, _judge, options, gaps))


def _judge(cell, seed, options, gaps):
    record = planted.tones(*cell, seed, **options)
    model = AutoSparseDMD().fit(
        planted.with_gaps(record.X, gaps, seed) if gaps else record.X
    )
    found = planted.is_success(model.frequencies_, record)
    return (
        found,
        planted.z_scores(model, record) if found else [],
        model.forcing_ == "none",
    )


def cost_of_robustness():
    """what robust=True does to clean records: two seeds of the planted grid."""
    cases = [case for case in CASES if case[1] < 2]
    lost, same, ours, plain = np.transpose(over(cases, _robustness))
    header("rows left out, %", "the same eigenvalues, %", "time / that of robust=False")
    ratio = np.exp(np.log(ours / plain).mean())
    row(
        verdict(percent(lost), at_most=0.1), percent(same), verdict(ratio, at_most=1.15)
    )


def _robustness(cell, seed):
    X, models = (
        planted.tones(*cell, seed).X,
        (AutoSparseDMD(), AutoSparseDMD(robust=False)),
    )
    times = [seconds(model.fit, X, repeats=2) for model in models]
    same = np.array_equal(models[0].eigs_, models[1].eigs_)
    return len(models[0].outliers_) / len(X), same, *times


def against_the_bound():
    """eigenvalue errors in white noise over the Cramér–Rao bound; false alarms."""
    header("noise", "root mean square of error / bound")
    for level in (0.05, 0.3, 1.0):
        cases = itertools.product(planted.SHAPES, [level], range(3 * N_SEEDS))
        ratio = np.sqrt(np.concatenate(over(cases, _efficiency)).mean())
        row(f"{level:.0%}", verdict(ratio, at_most=1.2))
    print()
    header(f"noise alone, {100 * N_SEEDS:,} records", "an oscillation is reported, %")
    for memory in (0.0, 0.7, 0.95):
        cases = itertools.product(planted.SHAPES, [memory], range(10 * N_SEEDS))
        row(f"ρ = {memory}", verdict(percent(over(cases, _false_alarm)), at_most=2))


def _efficiency(shape, level, seed):
    record = planted.tones(shape, level, 0.0, seed)
    model = AutoSparseDMD().fit(record.X)
    if not planted.is_success(model.frequencies_, record):
        return []
    logs = np.log(model.eigs_[planted.nearest(model.frequencies_, record)])
    return np.abs(logs - record.rates) ** 2 / planted.cramer_rao(record)


def _false_alarm(shape, memory, seed):
    X = planted.noise_like(
        np.random.default_rng([seed, *shape]), np.ones(shape), 1, memory
    )
    return AutoSparseDMD().fit(X).frequencies_.any()


def on_ringing():
    """1 to 3 oscillators that noise keeps ringing, and the bands of forecasts."""
    header(
        "features",
        "right count, %",
        "95% intervals cover, %",
        'forcing_ is "noise", %',
        "± 2 std cover, %",
    )
    for n_features in (1, 10, 2000):
        cases = itertools.product((1, 2, 3), [n_features], range(40))
        right, scores, noise, bands = zip(*over(cases, _ring), strict=True)
        row(
            n_features,
            verdict(percent(right), at_least=90),
            verdict(covered(scores), at_least=88),
            verdict(percent(noise), at_least=95),
            percent(bands),
        )
    print()
    header("the last fifth of the planted grid", "± 2 std cover, %")
    for memory in (0.0, 0.7):
        row(
            f"ρ = {memory}",
            percent(over([c for c in CASES if c[0][2] == memory], _band)),
        )


def on_uneven_times():
    """driven modes, and red noise alone, in 1 and 10 features at uneven times."""
    header("times", "right count, %", "95% intervals cover, %", "false alarms, %")
    for kind in planted.UNEVEN:
        cases = itertools.product([kind], (1, 2, 3), (1, 10), range(N_SEEDS))
        right, scores, alarms = zip(*over(cases, _uneven), strict=True)
        row(kind, percent(right), covered(scores), percent(alarms))


def _uneven(kind, n_oscillators, n_features, seed):
    times = planted.uneven_times(kind, 1000, seed)
    record = planted.ringing_at(times, n_oscillators, n_features, seed)
    model = AutoSparseDMD().fit(record.X, times=times)
    right = model.n_modes_ == 2 * n_oscillators
    rng = np.random.default_rng([seed, n_oscillators])
    noise = planted.sampled(-0.2, times, rng, n_features)
    alarm = AutoSparseDMD().fit(noise, times=times).frequencies_.any()
    return right, planted.z_scores(model, record) if right else [], alarm


def _ring(n_oscillators, n_features, seed):
    record = planted.ringing(n_oscillators, n_features, seed, n_extra=40)
    model = AutoSparseDMD().fit(record.X[:-40])
    right = model.n_modes_ == record.n_modes
    scores = planted.z_scores(model, record) if right else []
    return (
        right,
        scores,
        model.forcing_ == "noise",
        planted.band_coverage(model, record.X[-40:]),
    )


def _band(cell, seed):
    X = planted.tones(*cell, seed).X
    return planted.band_coverage(
        AutoSparseDMD().fit(X[: -len(X) // 5]), X[-len(X) // 5 :]
    )
