"""How well and how fast ModeTracker follows planted modes."""

import numpy as np

from skdmdsp import AutoSparseDMD, ModeTracker
from tests import drifts

from .measure import header, quietly, row, seconds, verdict


def on_drifts():
    """One track for each drifting mode, and its error beside a spectrogram's peak."""
    header(
        "records",
        "one track each, %",
        "error ratio",
        "above 1, %",
        "± 2 errors cover, %",
    )
    for make, n_records in [(drifts.drifting, 60), (drifts.crossing, 20)]:
        ratios = []
        covers = []
        for case in map(make, range(2000, 2000 + n_records)):
            tracker = quietly(ModeTracker(window=case.window).fit, case.X)
            if (ours := drifts.errors_of(tracker, case)) is None:
                continue
            peaks = drifts.errors_of_peaks(case, tracker.times_)
            ratios.append(np.sqrt(np.nanmean(ours**2) / np.mean(peaks**2)))
            truth = drifts.truth_at(case, tracker.times_)
            offsets = abs(tracker.frequencies_[..., None] - truth[:, None]).min(axis=2)
            covers.extend(
                (offsets < 2 * tracker.frequency_errors_)[tracker.frequencies_ > 0]
            )
        row(
            f"{n_records} {make.__name__}",
            verdict(100 * len(ratios) / n_records, at_least=95),
            verdict(np.exp(np.log(ratios).mean()), at_most=1),
            100 * np.mean(np.array(ratios) > 1),
            100 * np.mean(covers),
        )


def time_of_tracking():
    """The tracker's time over that of its fits, at twice the length, on two cores."""
    frequencies = [0.1, 0.3] + 0.02 * np.sin(np.arange(8000)[:, None] / [500, 700])
    X = drifts.snapshots(frequencies, 10, np.random.default_rng(0))

    def fits():
        for start in range(0, len(X) - 99, 100):
            AutoSparseDMD().fit(X[start : start + 100])

    def time(rows, n_jobs=None):
        tracker = ModeTracker(window=100, step=100, n_jobs=n_jobs)
        return seconds(quietly, tracker.fit, rows, repeats=2)

    whole = time(X)
    header("over its fits", "over half the rows", "gain of two jobs")
    row(
        verdict(whole / seconds(quietly, fits, repeats=2), at_most=1.1),
        whole / time(X[:4000]),
        verdict(whole / time(X, 2), at_least=1.6),
    )
