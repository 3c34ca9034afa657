"""Planted modes whose frequencies drift, and a spectrogram's peaks to compare with."""

from typing import NamedTuple

import numpy as np


class Drifts(NamedTuple):
    X: np.ndarray
    #: The frequency of each mode at each row.
    frequencies: np.ndarray
    window: int


def snapshots(frequencies, n_features, rng, noise=0.3):
    """Return modes of random shapes that follow these frequencies, in noise."""
    phases = 2 * np.pi * (np.cumsum(frequencies, axis=0) - frequencies / 2)
    shapes = rng.normal(size=(frequencies.shape[1], n_features, 2)) @ [1, 1j]
    shapes *= (
        rng.uniform(0.5, 1, (len(shapes), 1)) / np.linalg.norm(shapes, axis=1)[:, None]
    )
    X = (np.exp(1j * phases) @ shapes).real
    return X + noise * X.std() * rng.normal(size=X.shape)


def drifting(seed):
    """Return one to three modes that sweep or wander by 0.01 to 0.06 cycles a row."""
    rng = np.random.default_rng(seed)
    window = int(rng.integers(60, 140))
    age = np.linspace(-0.5, 0.5, window * rng.integers(8, 14))
    courses = [age, np.sin(2 * np.pi * age) / 2, np.tanh(6 * age) / 2]
    centres = rng.permutation([0.09, 0.23, 0.37])[: rng.integers(1, 4)]
    spans = rng.uniform(0.01, 0.06, len(centres)) * rng.choice([-1, 1], len(centres))
    frequencies = np.transpose(
        [
            centre + span * courses[rng.integers(3)]
            for centre, span in zip(centres, spans, strict=True)
        ]
    )
    return Drifts(
        snapshots(frequencies, rng.choice([1, 3, 10, 50]), rng), frequencies, window
    )


def crossing(seed):
    """Return two sweeps of different shapes that cross halfway."""
    rng = np.random.default_rng(seed)
    slopes = rng.uniform(0.03, 0.08, 2) * [1, -1]
    frequencies = rng.uniform(0.1, 0.3) + np.outer(np.linspace(-0.5, 0.5, 1500), slopes)
    return Drifts(snapshots(frequencies, 12, rng), frequencies, 100)


def truth_at(case, times):
    rows = np.arange(len(case.X))
    return np.transpose([np.interp(times, rows, one) for one in case.frequencies.T])


def errors_of(tracker, case):
    """Return the errors of each mode's one track, or None if some mode has no such.

    A track must cover 80% of the windows, and stay within one cycle a window. No other
    oscillation may last for more than two windows.
    """
    truth = truth_at(case, tracker.times_)
    found = tracker.frequencies_[:, np.sum(tracker.frequencies_ > 0, axis=0) > 2]
    if found.shape != truth.shape:
        return None
    offsets = found[:, None] - truth[..., None]
    nearest = np.nanmean(abs(offsets), axis=0).argmin(axis=1)
    errors = found[:, nearest] - truth
    is_whole = np.isnan(errors).mean(axis=0).max() <= 0.2
    return errors if is_whole and np.nanmax(abs(errors)) < 1 / case.window else None


def errors_of_peaks(case, times):
    """Interpolate the peak of Hann's periodogram nearest to each true frequency."""
    length = 4 * case.window
    errors = []
    for time, truth in zip(times, truth_at(case, times), strict=True):
        start = round(time - (case.window - 1) / 2)
        tapered = case.X[start : start + case.window].T * np.hanning(case.window)
        levels = np.log(np.sum(abs(np.fft.rfft(tapered, length)) ** 2, axis=0))
        for frequency in truth:
            first = round(frequency * length) - 6
            top = first + levels[first : first + 13].argmax()
            left, middle, right = levels[top - 1 : top + 2]
            shift = (left - right) / (left - 2 * middle + right) / 2
            errors.append((top + shift) / length - frequency)
    return np.array(errors)
