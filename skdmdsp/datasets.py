"""Data to try the method on: planted modes, and the paper's flows."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import io, linalg
from sklearn.utils import Bunch, check_random_state

from ._linalg import Array

__all__ = ["load_dmdsp", "make_oscillations", "make_poiseuille"]


def make_oscillations(
    n_samples: int = 200,
    n_features: int = 500,
    *,
    frequencies: ArrayLike = (0.03, 0.11, 0.23),
    growth_rates: ArrayLike = 0.0,
    amplitudes: ArrayLike | None = None,
    noise: float = 0.0,
    dt: float = 1.0,
    complex_valued: bool = False,
    random_state: Any = None,
) -> Bunch:
    """Make snapshots of a few planted modes with random shapes, in white noise.

    Parameters
    ----------
    n_samples : int, default=200
        The number of snapshots.

    n_features : int, default=500
        The number of values in each.

    frequencies : array-like of shape (n_frequencies,), default=(0.03, 0.11, 0.23)
        Cycles per unit of time, below 0.5 / `dt`. In real data each one but 0 plants
        a conjugate pair, so the default plants 6 modes.

    growth_rates : float or array-like of shape (n_frequencies,), default=0.0
        Exponential growth per unit of time.

    amplitudes : float or array-like of shape (n_frequencies,), default=None
        The amplitudes of the unit-norm modes. By default they fall evenly from 1 to
        0.5, times √n_features, so that the values are of order 1.

    noise : float, default=0.0
        The norm of the noise as a fraction of the signal's.

    dt : float, default=1.0
        The time between snapshots.

    complex_valued : bool, default=False
        Whether to make complex data, with one mode for each frequency.

    random_state : int, RandomState instance or None, default=None
        Seeds the shapes and the noise.

    Returns
    -------
    Bunch
        `data` and its noiseless part `signal`, of shape (n_samples, n_features);
        `times`; and the truth, with ``signal[t] = (amplitudes * eigs**t) @ modes``:
        `eigs`, `amplitudes`, `frequencies` and `growth_rates` of shape (n_modes,),
        and `modes` of shape (n_modes, n_features).

    Examples
    --------
    >>> from skdmdsp.datasets import make_oscillations
    >>> planted = make_oscillations(frequencies=[0.0, 0.1], noise=0.1, random_state=0)
    >>> planted.data.shape, planted.frequencies
    ((200, 500), array([ 0. ,  0.1, -0.1]))
    """
    cycles = np.atleast_1d(np.asarray(frequencies, float))
    if min(n_samples, n_features) < 1 or not (noise >= 0 and dt > 0):
        raise ValueError("n_samples, n_features and dt must be > 0, and noise ≥ 0.")
    if cycles.ndim != 1 or not len(cycles) or not np.all(np.abs(cycles) * dt < 0.5):
        raise ValueError(
            f"frequencies must be a list of numbers below the Nyquist frequency, "
            f"0.5 / dt = {0.5 / dt:g}; got {frequencies!r}."
        )
    if amplitudes is None:
        amplitudes = np.linspace(1, 0.5, len(cycles)) * np.sqrt(n_features)
    if {np.size(growth_rates), np.size(amplitudes)} - {1, len(cycles)}:
        raise ValueError(
            "Give one growth rate and amplitude, or one for each frequency."
        )
    rng = check_random_state(random_state)

    def gaussian(*shape: int) -> Array:
        return rng.standard_normal((*shape, 2)).view(complex)[..., 0]

    rates = np.asarray(growth_rates, float) + 2j * np.pi * cycles
    weights = np.broadcast_to(np.asarray(amplitudes, complex), cycles.shape).copy()
    modes = gaussian(len(cycles), n_features)
    if not complex_valued:
        modes[cycles == 0] = modes[cycles == 0].real
        groups = np.repeat(np.arange(len(cycles)), np.where(cycles == 0, 1, 2))
        second = np.diff(groups, prepend=-1) == 0
        rates = rates[groups]
        weights = weights[groups]
        modes = modes[groups]
        for values in (rates, weights, modes):
            values[second] = values[second].conj()
    modes /= np.linalg.norm(modes, axis=1, keepdims=True)
    times = dt * np.arange(n_samples)
    signal = (weights * np.exp(np.outer(times, rates))) @ modes
    if complex_valued:
        disturbance = gaussian(n_samples, n_features)
    else:
        disturbance = rng.standard_normal(signal.shape)
        signal = signal.real.copy()
    disturbance *= noise * linalg.norm(signal.ravel()) / linalg.norm(disturbance)
    return Bunch(
        data=signal + disturbance,
        signal=signal,
        times=times,
        eigs=np.exp(rates * dt),
        amplitudes=weights,
        modes=modes,
        frequencies=rates.imag / (2 * np.pi),
        growth_rates=rates.real.copy(),
    )


def make_poiseuille(
    n_samples: int = 101,
    n_points: int = 150,
    *,
    reynolds: float = 10_000.0,
    wavenumber: float = 1.0,
    dt: float = 1.0,
    n_dropped: int = 10,
    random_state: Any = 0,
) -> Bunch:
    """Compute the paper's first example: small disturbances of plane Poiseuille flow.

    The wall-normal velocity obeys the Orr–Sommerfeld equation, which is discretised
    by Chebyshev collocation and advanced with the matrix exponential. The initial
    profile is a random polynomial, and both it and its slope vanish at the walls.

    Parameters
    ----------
    n_samples : int, default=101
        The number of snapshots, the paper's N + 1.

    n_points : int, default=150
        The number of collocation points between the walls.

    reynolds : float, default=10000.0
        The Reynolds number, from the centreline speed and the channel's half-width.

    wavenumber : float, default=1.0
        The streamwise wavenumber, k_x.

    dt : float, default=1.0
        The time between snapshots.

    n_dropped : int, default=10
        The steps of initial transient that are left out.

    random_state : int, RandomState instance or None, default=0
        Seeds the initial profile.

    Returns
    -------
    Bunch
        `data`, complex of shape (n_samples, n_points); `grid`, the wall-normal
        positions in (-1, 1); `spectrum`, the operator's n_points eigenvalues, least
        stable first, to compare with ``log(eigs_) / dt``; and `dt`.

    Examples
    --------
    >>> from skdmdsp.datasets import make_poiseuille
    >>> flow = make_poiseuille()
    >>> flow.data.shape, f"{flow.spectrum[0]:.6f}"
    ((101, 150), '0.003740-0.237526j')
    """
    if min(n_samples, n_points - 3, n_dropped + 1) < 1 or not (reynolds > 0 and dt > 0):
        raise ValueError(
            "n_samples, reynolds and dt must be > 0, n_points ≥ 4 and n_dropped ≥ 0."
        )
    grid, operator = _orr_sommerfeld(n_points, reynolds, wavenumber)
    coefficients = check_random_state(random_state).standard_normal(8)
    state = (1 - grid**2) ** 2 * np.polynomial.chebyshev.chebval(grid, coefficients)
    step = linalg.expm(dt * operator)
    snapshots = []
    for _ in range(n_dropped + n_samples):
        snapshots.append(state)
        state = step @ state
    spectrum = np.linalg.eigvals(operator)
    return Bunch(
        data=np.array(snapshots[n_dropped:], complex),
        grid=grid,
        spectrum=spectrum[np.argsort(-spectrum.real)],
        dt=dt,
    )


def load_dmdsp(path: str | os.PathLike[str]) -> Array:
    """Load the snapshots from one of the .mat files published with the paper.

    Such a file holds Σ, V and U*Ψ₁, so the snapshots are in POD coordinates. They
    have the eigenvalues, absolute amplitudes and losses of the full flow.

    Parameters
    ----------
    path : str or path-like
        A MATLAB file with the variables ``S``, ``V`` and ``UstarX1``.

    Returns
    -------
    ndarray of shape (N + 1, r)
        One snapshot a row.

    Examples
    --------
    >>> import pathlib, tempfile, scipy.io
    >>> from skdmdsp.datasets import load_dmdsp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "flow.mat")
    ...     scipy.io.savemat(file, {"S": 5.0, "V": [[0.8], [0.6]], "UstarX1": [[3, 2]]})
    ...     load_dmdsp(file).ravel()
    array([4., 3., 2.])
    """
    with open(path, "rb") as file:
        try:
            contents = io.loadmat(file)
        except Exception as error:  # SciPy's reader fails in many ways on a bad file.
            raise ValueError(
                f"{path} is not a MATLAB file that SciPy can read ({error}). Download "
                "it again, or save it in MATLAB with the option -v7."
            ) from error
    absent = [name for name in ("S", "V", "UstarX1") if name not in contents]
    if absent:
        raise ValueError(
            f"{path} lacks the variables {absent}. Pass one of the authors' flows: "
            "channel.mat, screech.mat or cylinder.mat."
        )
    sigma = contents["S"]
    right = contents["V"]
    advanced = contents["UstarX1"]
    if sigma.shape != (len(advanced),) * 2 or right.shape != advanced.shape[::-1]:
        raise ValueError(
            f"In {path}, S, V and UstarX1 must be r × r, N × r and r × N; they are "
            f"{sigma.shape}, {right.shape} and {advanced.shape}."
        )
    return np.vstack([right.conj() @ sigma.T, advanced[:, -1]])


def _orr_sommerfeld(n_points: int, reynolds: float, k: float) -> tuple[Array, Array]:
    """Return the interior Chebyshev points y, and A of ∂v/∂t = A v for U = 1 − y²."""
    nodes = -np.cos(np.pi * np.arange(n_points + 2) / (n_points + 1))
    barycentric = (-1.0) ** np.arange(n_points + 2)
    barycentric[[0, -1]] /= 2
    gaps = nodes[:, None] - nodes + np.eye(n_points + 2)
    first = barycentric / barycentric[:, None] / gaps
    first -= np.diag(first.sum(axis=1))
    d2, d3, d4 = (np.linalg.matrix_power(first, n)[1:-1, 1:-1] for n in (2, 3, 4))
    y = nodes[1:-1]
    identity = np.eye(n_points)
    flow = 1 - y**2
    # Writing v = (1 − y²) p, with p = 0 at the walls, also makes v′ vanish there.
    clamped = (flow[:, None] * d4 - 8 * y[:, None] * d3 - 12 * d2) / flow
    laplacian = d2 - k**2 * identity
    viscous = (clamped - 2 * k**2 * d2 + k**4 * identity) / reynolds
    inviscid = -1j * k * (flow[:, None] * laplacian + 2 * identity)
    return y, np.linalg.solve(laplacian, viscous + inviscid)
