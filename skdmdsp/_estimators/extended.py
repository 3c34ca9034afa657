"""The meta-estimator that finds modes in any observables of the snapshots."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from .._findings import note
from .._input.containers import Unwrapped, unwrap_record
from .._input.containers.adapter import as_record
from .._input.containers.arrays import refuse_device
from .._input.labels import Index, row_labels
from .._input.storage.gaps import refuse_infinity
from .._input.storage.record import Snapshots
from .._linalg import Array
from .._model.extended import ExtendedModel, Readout, extend, fit_readout, shares_of
from .._model.modes import blank_missing
from .._runtime import memory_limit
from .attributes import assign, feature_names_of
from .base import ModalEstimator
from .observables import (
    checked_observables,
    labels_for_weights,
    transformer_input,
    without_bad_rows,
)
from .opening import fitting
from .pipelines import takes_gaps
from .sparse_dmd import SparseDMD
from .stored import FORMAT_VERSION

#: These attributes are the same in the observables as in the snapshots.
_SHARED = (
    "eigs_",
    "amplitudes_",
    "frequencies_",
    "growth_rates_",
    "n_modes_",
    "dt_",
    "input_gains_",
)


class ExtendedDMD(MetaEstimatorMixin, ModalEstimator):
    """Find modes in any transformation of the snapshots, and answer in their own units.

    A clone of `estimator` is fitted to the `observables` of `X`, and `X` is regressed
    on the coordinates of its modes. So no transformer needs an inverse. Nonlinear ones
    give extended DMD (Williams, Kevrekidis and Rowley, 2015), and `Nystroem` kernel
    DMD. Scores are in the units of `X`, so a search can compare transformers fairly.

    Parameters
    ----------
    observables : transformer
        Such as a scaler, `PCA`, `PolynomialFeatures`, `Nystroem`, a
        `FunctionTransformer` or a Pipeline of them. It gets the snapshots in memory, as
        flat rows without the features that are always missing, and a frame as a frame.

    estimator : SparseDMD, SparseDMDCV or AutoSparseDMD, default=None
        What is fitted to the observables; by default ``SparseDMD()``. Its `dt` and
        `time_dim` hold for `X`, and its γ and `feature_weight` for the observables.

    Attributes
    ----------
    observables_, estimator_ : object
        The fitted clones. The errors, γ and rank of the fit are those of `estimator_`.

    modes_ : ndarray of shape (n_modes_, *field_shape)
        What a coordinate of 1 adds to a snapshot. Their norms are not 1, since the
        coordinates are those of `estimator_`.

    intercept_ : ndarray of shape field_shape
        What is added to every snapshot, such as the mean that a scaler removed. It is
        zero if some mode is constant.

    feedthrough_ : ndarray of shape (n_inputs, *field_shape)
        D, by which each input acts directly on its own row of `X`.

    loss_ : float
        The loss of `reconstruct` in percent, over all but the last row of each run.

    eigs_, amplitudes_, frequencies_, growth_rates_, n_modes_, dt_, input_gains_
        Those of `estimator_`.

    findings_, n_features_in_, feature_names_in_
        See `SparseDMD`.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skdmdsp import ExtendedDMD, datasets
    >>> X = 300 + datasets.make_oscillations(random_state=0).data
    >>> model = ExtendedDMD(StandardScaler()).fit(X[:150])
    >>> np.allclose(model.forecast(50), X[150:])
    True
    """

    def __init__(self, observables: Any, estimator: Any = None) -> None:
        self.observables = observables
        self.estimator = estimator

    @fitting
    def fit(
        self,
        X: Snapshots,
        y: Any = None,
        *,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Self:
        """Fit the observables, their modes, and the way back to `X`.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots in time order, in any form that `SparseDMD.fit` takes. They are
            read into memory.

        y : array-like of length n_samples, default=None
            Passed to the observables, which mostly ignore it.

        runs : array-like of shape (n_samples,), default=None
            A label for each row; consecutive rows with one label are one trajectory.
            A (run, time) row index says the same.

        inputs : array-like of shape (n_samples, n_inputs) or (n_samples,), default=None
            Known forces or controls, which act linearly on the observables.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        observables, estimator = self._clones()
        given = unwrap_record(X, estimator.time_dim)
        refuse_device(given.data, "ExtendedDMD")
        record = as_record(given)
        if (
            3 * record.n_samples * record.n_features * record.dtype.itemsize
            > memory_limit()
        ):
            raise MemoryError(
                "ExtendedDMD holds X and its observables in memory, and X of shape "
                f"{given.data.shape} is too large. Use SparseDMD, which reads blocks."
            )
        snapshots = given.in_memory()
        refuse_infinity(snapshots, tuple(slice(0, size) for size in snapshots.shape))
        missing = np.asarray(np.isnan(snapshots).all(axis=0))
        result = observables.fit_transform(
            transformer_input(snapshots, given.labels, missing, given.index), y
        )
        rows = checked_observables(result, snapshots, missing, observables)
        # Linear observables have the rounding of X, and others at least that.
        lifted = Unwrapped(
            rows,
            labels_for_weights(result, observables, estimator.feature_weight),
            index=given.index,
            is_time=given.is_time,
            eps=record.eps,
        )
        estimator.fit(lifted, runs=runs, inputs=inputs)
        for finding in estimator.findings_:
            note(finding["kind"], finding["message"], rows=finding["rows"])
        left_out = getattr(estimator, "outliers_", np.empty(0, int))
        snapshots = without_bad_rows(snapshots, left_out, estimator.n_modes_)
        readout = fit_readout(estimator._model(), rows, snapshots)
        attributes = {name: getattr(estimator, name) for name in _SHARED} | {
            "observables_": observables,
            "estimator_": estimator,
            "intercept_": blank_missing(
                readout.intercept[None].copy(), readout.missing
            )[0],
            "n_features_in_": record.n_features,
            **feature_names_of(given.frame),
            "_format_version": FORMAT_VERSION,
            "_labels": given.labels | row_labels(estimator._labels),
            "_basis": readout.basis,
            "_feedthrough": readout.feedthrough,
            "_missing": missing,
        }
        attributes["_contributions"], attributes["loss_"] = shares_of(
            self._model_of(attributes), snapshots
        )
        assign(self, attributes)
        return self

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and also those of the default `estimator`.

        Parameters
        ----------
        **params : dict
            Such as ``observables__degree`` or ``estimator__gamma``.

        Returns
        -------
        self : object
            The estimator.

        Examples
        --------
        >>> from sklearn.decomposition import PCA
        >>> from skdmdsp import ExtendedDMD
        >>> ExtendedDMD(PCA()).set_params(estimator__n_modes=4).estimator
        SparseDMD(n_modes=4)
        """
        is_nested = any(name.startswith("estimator__") for name in params)
        if is_nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = SparseDMD()
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = takes_gaps(
            self.observables, self.estimator or SparseDMD()
        )
        return tags

    def _clones(self) -> tuple[Any, Any]:
        if not (
            hasattr(self.observables, "fit_transform")
            and hasattr(self.observables, "transform")
        ):
            raise TypeError(
                "observables must be a scikit-learn transformer, such as PCA(); got "
                f"{self.observables!r:.80}. Wrap a function in FunctionTransformer."
            )
        estimator = SparseDMD() if self.estimator is None else self.estimator
        if not isinstance(estimator, ModalEstimator) or isinstance(
            estimator, ExtendedDMD
        ):
            raise TypeError(
                "estimator must be a SparseDMD, a SparseDMDCV or an AutoSparseDMD; got "
                f"{type(estimator).__name__}. Put any transformers into observables, "
                "and a search around the ExtendedDMD."
            )
        return clone(self.observables), clone(estimator)

    def _model(self) -> ExtendedModel:
        check_is_fitted(self)
        model = self._model_of(vars(self))
        return replace(
            model, contributions=self._contributions, training_loss=self.loss_
        )

    def _model_of(self, state: Mapping[str, Any]) -> ExtendedModel:
        labels, missing, observables = (
            state["_labels"],
            state["_missing"],
            state["observables_"],
        )

        def lift(snapshots: Array, index: Index | None) -> Array:
            refuse_infinity(
                snapshots, tuple(slice(0, size) for size in snapshots.shape)
            )
            result = observables.transform(
                transformer_input(snapshots, labels, missing, index)
            )
            rows = checked_observables(
                result,
                snapshots.astype(state["_basis"].dtype, copy=False),
                missing,
                observables,
            )
            n_fitted = state["estimator_"].n_features_in_
            if rows.shape[1] != n_fitted:
                raise ValueError(
                    f"observables gives {rows.shape[1]} columns here, and {n_fitted} "
                    "in the fit. Each must be a fixed function of a snapshot."
                )
            return rows

        intercept = np.nan_to_num(state["intercept_"])
        return extend(
            state["estimator_"]._model(),
            Readout(state["_basis"], state["_feedthrough"], intercept, missing),
            labels=labels,
            lift=lift,
            check_features=partial(
                validate_data, self, reset=False, skip_check_array=True
            ),
        )
