"""Fields under clouds, and resonances in turbulence, with plain methods to compare."""

import numpy as np
from scipy import ndimage, signal

from tests import records

#: The frequency of the resonance is drawn from this range, in cycles a row.
BAND = 0.08, 0.42


def real_fields():
    fields, everyday = records.load("fields"), records.load("everyday")
    return {
        "cavity": fields["cavity"][:600],
        "sea ice": fields["sea_ice"],
        "air": fields["air"],
        "wake": fields["young_wake"][-150:],
        "UK temperature": everyday["uk_temperature"],
        "storm": everyday["storm"],
        "sea surface": everyday["sea_surface"],
    }


def clouds(shape, share, rng):
    """Mask this share of a record, in patches that last about two rows."""
    widths = [0.7] + [size / 25 for size in shape[1:]]
    thickness = ndimage.gaussian_filter(rng.normal(size=shape), widths, mode="wrap")
    return thickness > np.quantile(thickness, 1 - share)


def filled_by_eofs(X, rng):
    """Iterate a truncated SVD, up to the rank that best fills some more clouds."""
    held = clouds(X.shape, 0.05, rng) & ~np.isnan(X)
    trials = _rising_ranks(np.where(held, np.nan, X))
    best = np.argmin([np.linalg.norm((trial - X)[held]) for trial in trials])
    return next(one for at, one in enumerate(_rising_ranks(X)) if at == best)


def _rising_ranks(X):
    rows = X.reshape(len(X), -1)
    gaps = np.isnan(rows)
    means = np.ma.masked_invalid(rows).mean(axis=0).filled(0)
    anomalies = np.where(gaps, 0, rows - means)
    for rank in (1, 2, 3, 5, 8, 12, 18, 27, 40):
        for _ in range(10):
            leading = np.linalg.eigh(anomalies @ anomalies.T)[1][:, -rank:]
            anomalies[gaps] = (leading @ (leading.T @ anomalies))[gaps]
        yield (anomalies + means).reshape(X.shape)


def under_clouds(truth, estimator, rng):
    """Return the error of `impute` over that of EOFs, and the cover of its band."""
    hidden = clouds(truth.shape, 0.3, rng) & ~np.isnan(truth)
    X = np.where(hidden, np.nan, truth.astype(float))
    filled, std = estimator.fit(X).impute(X, return_std=True)
    ours, theirs = (
        abs(one - truth)[hidden] for one in (filled, filled_by_eofs(X, rng))
    )
    return np.linalg.norm(ours) / np.linalg.norm(theirs), np.mean(
        ours <= 2 * std[hidden]
    )


def turbulence(seed, amplitude):
    """Return noise that is red in time and space, with a travelling resonance in it."""
    rng = np.random.default_rng(seed)
    n_rows, n_features = rng.integers(2000, 4000), rng.integers(80, 240)
    frequency = rng.uniform(*BAND)
    noise = rng.normal(size=(n_rows, n_features))
    eddies = signal.lfilter([1], [1, -rng.uniform(0.3, 0.7)], noise, axis=0)
    eddies = ndimage.gaussian_filter1d(eddies, rng.uniform(1, 2), axis=1)
    pole = rng.uniform(0.975, 0.99) * np.exp(2j * np.pi * frequency)
    ringing = signal.lfilter([1], [1, -pole], rng.normal(size=(n_rows, 2)) @ [1, 1j])
    shape = np.exp(-2j * np.pi * np.arange(n_features) / rng.uniform(15, 40))
    wave = np.outer(ringing / ringing.std(), shape).real
    X = eddies / eddies.std() + 0.3 * rng.normal(size=noise.shape) + amplitude * wave
    return X, frequency


def prominence(X, frequency, length=256):
    """Return the first eigenvalue of the cross-spectrum there, over its neighbours'."""
    bins = signal.stft(X, nperseg=length, axis=0, boundary=None, padded=False)[2]
    at = round(frequency * length)
    first = np.linalg.norm(bins[at - 12 : at + 13], 2, axis=(1, 2)) ** 2
    return first[11:14].max() / np.median(np.r_[first[:8], first[-8:]])
