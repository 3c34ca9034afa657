"""The estimator that chooses its number of modes by cross-validation."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import PredefinedSplit, TimeSeriesSplit, check_cv
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import get_routing_for_object

from .._devices import to_host
from .._input.storage.record import Snapshots
from .._input.time.sampling import Sampling
from .._linalg import Array
from .._sparse.cross_validation import (
    candidate_path,
    cross_validate,
)
from .._sparse.diagnosis.targets import warn_if_unconverged
from .._sparse.fitting import fit_row, path_gammas
from . import stored
from .attributes import assign, sparse_attributes
from .base import ModalEstimator
from .opening import fitting, open_sparse_fit
from .parameters import checked_settings
from .placement import placed


class SparseDMDCV(ModalEstimator):
    """Sparsity-promoting DMD with the number of modes chosen by cross-validation.

    Each fold is decomposed once, and its whole path is scored by prediction on later
    snapshots. γ grows with a record's length, so the choice is carried from the folds
    to the whole record as a mode count: the fewest modes whose loss in the median
    fold is within a factor 1.02 of the best, both in the folds and with the modes of
    the whole record. All folds share one reduction of the data. The estimator has the
    methods and attributes of `SparseDMD`.

    Parameters
    ----------
    gammas : array-like of shape (n_gammas,), default=None
        The candidate γ for the whole record. By default the automatic grid of
        `SparseDMDPath`, continued down to 0.

    rho : float or "auto", default="auto"
        See `SparseDMD`.

    n_gammas : int, default=100
        The number of log-spaced points of each automatic grid.

    cv : int, splitter or iterable of (train, test), default=5
        An integer gives that many time-ordered folds, whose test sets share the
        second half of the record. Any other split must train on one unbroken stretch
        and test on a later one, as ``TimeSeriesSplit`` does. With runs, an integer
        holds out whole runs, and a splitter that takes groups is given them.

    horizon : int, default=1
        How many steps ahead the predictions are scored.

    refine : {None, "support", "full"}, default=None
        See `SparseDMD`. It acts on the final model, with the chosen count as budget.

    rank, dt, n_delays, polish, exact, debias, tol, max_iter, verbose, feature_weight
        See `SparseDMD`.

    gamma_scale : {"absolute", "relative"}, default="absolute"
        The unit of `gammas`, `gammas_` and `gamma_`. See `SparseDMD`.

    time_dim : str, default=None
        The dimension of an xarray object that is time. By default, the one whose name,
        attributes or dates say so, or else the first.

    Attributes
    ----------
    gamma_ : float
        The chosen γ, for the whole record.

    gammas_ : ndarray of shape (n_gammas,)
        The candidate γ.

    cv_n_modes_ : ndarray of shape (n_gammas,)
        The number of modes that each keeps on the whole record.

    cv_losses_ : ndarray of shape (n_gammas, n_folds)
        The held-out prediction loss, in percent, of as many modes in each fold. Modes
        that are retained although a larger one is left out do not count.

    eigs_, amplitudes_, modes_, n_modes_, loss_
        These and all other attributes of `SparseDMD`, for the whole record.

    Examples
    --------
    >>> from skdmdsp import SparseDMDCV, datasets
    >>> X = datasets.make_oscillations(noise=0.1, random_state=0).data
    >>> model = SparseDMDCV().fit(X)
    >>> model.n_modes_, model.cv_losses_.shape[1]
    (6, 5)
    """

    gammas_: Array
    cv_n_modes_: Array
    cv_losses_: Array

    def __init__(
        self,
        gammas: ArrayLike | None = None,
        rho: float | str = "auto",
        *,
        n_gammas: int = 100,
        cv: Any = 5,
        horizon: int = 1,
        rank: int | float | str | None = None,
        dt: float | str = 1.0,
        n_delays: int | str = "auto",
        polish: bool = True,
        refine: str | None = None,
        exact: bool = False,
        debias: str | None = None,
        tol: float = 1e-6,
        max_iter: int = 10_000,
        verbose: bool = False,
        feature_weight: ArrayLike | str | None = None,
        gamma_scale: str = "absolute",
        time_dim: Hashable | None = None,
    ) -> None:
        self.gammas = gammas
        self.rho = rho
        self.n_gammas = n_gammas
        self.cv = cv
        self.horizon = horizon
        self.rank = rank
        self.dt = dt
        self.n_delays = n_delays
        self.polish = polish
        self.refine = refine
        self.exact = exact
        self.debias = debias
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.feature_weight = feature_weight
        self.gamma_scale = gamma_scale
        self.time_dim = time_dim

    @fitting
    def fit(
        self,
        X: Snapshots,
        y: Any = None,
        *,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Self:
        """Choose the number of modes on the folds, and fit the whole record.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots in time order, in any form that `SparseDMD.fit` takes.

        y : None
            Ignored.

        runs : array-like of shape (n_samples,), default=None
            A label for each row; consecutive rows with one label are one trajectory.
            A (run, time) row index says the same.

        inputs : array-like of shape (n_samples, n_inputs) or (n_samples,), default=None
            Known forces or controls. Row t acts on the step from t to t + 1, and
            directly on row t. Labelled inputs are later matched by name.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        settings = checked_settings(self.get_params(deep=False))
        if self.horizon is None:
            raise ValueError("horizon must be an integer ≥ 1; got None.")
        decomposition, known = open_sparse_fit(X, runs, inputs, settings)
        problem = decomposition.problem
        gammas = to_host(self.gammas)
        with decomposition.threads():
            path = candidate_path(problem, settings, gammas)
            warn_if_unconverged(path, settings)
            sampling = stored.read_sampling(known["_sampling"])
            splits = _splits(self.cv, sampling)
            losses, row = cross_validate(
                decomposition, path, sampling, splits, settings, int(self.horizon)
            )
        attributes = {
            "gammas_": path_gammas(problem, settings, path, gammas),
            "cv_n_modes_": path.counts,
            "cv_losses_": losses,
        }
        fit = fit_row(decomposition, settings, path, gammas, row)
        attributes |= sparse_attributes(fit, known, settings)
        assign(self, placed(attributes, decomposition.record.place))
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        return tags


def _splits(cv: Any, sampling: Sampling) -> Any:
    cv = 5 if cv is None else cv
    n_samples = sampling.n_samples
    runs = sampling.runs(np.arange(n_samples))
    n_runs = len(sampling.lengths)
    if isinstance(cv, Integral) and n_runs > 1 and int(cv) > 1:
        n_folds = min(int(cv), n_runs)
        cv = PredefinedSplit(runs % n_folds)
    if isinstance(cv, Integral):
        n_folds = int(cv)
        if not 2 <= n_folds <= n_samples - 2:
            raise ValueError(
                f"cv={cv} must be at least 2, and that many folds need cv + 2 "
                f"snapshots; X has {n_samples} sample(s)."
            )
        cv = TimeSeriesSplit(n_folds, test_size=max(n_samples // (2 * n_folds), 1))
    splitter = check_cv(cv)
    grouped = n_runs > 1 and get_routing_for_object(splitter).consumes(
        "split", ["groups"]
    )
    return splitter.split(
        np.empty((n_samples, 0)), **{"groups": runs} if grouped else {}
    )
