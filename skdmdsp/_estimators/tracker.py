"""The meta-estimator that follows modes through the windows of a record."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any, Self

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import ArrayLike
from sklearn import config_context, get_config
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    process_routing,
)
from sklearn.utils.validation import check_is_fitted

from .._findings import KINDS, Finding, held_warnings, listed, warn
from .._input.containers import unwrap
from .._input.storage.record import Snapshots
from .._input.time.windows import Part, Windows, centre_stamps, read_windows
from .._model.tracks import Tone, link, tones_of
from .._runtime import import_extra
from ..exceptions import DataWarning, FitWarning
from .attributes import assign, feature_names_of
from .auto import AutoSparseDMD
from .extended import ExtendedDMD
from .migrations import StoredEstimator
from .opening import fitting
from .parameters import check_parameters
from .pipelines import final_step, is_search, model_of, takes_gaps
from .stored import FORMAT_VERSION

#: A track survives without its mode for this many windows that do not overlap.
_MOST_MISSED = 2
#: Each worker is handed this many windows at a time, which bounds the memory.
_WINDOWS_EACH = 16
#: A mode that moves or is absent gives these findings, and the tracks show both.
_EXPECTED = {"halves differ", "residual peak", "no modes"}

#: The tones and the findings of a window, or the reason why it has none.
Outcome = tuple[list[Tone], list[Finding]] | ValueError


class ModeTracker(MetaEstimatorMixin, StoredEstimator):
    """Follow modes whose frequency, growth or size changes over a record.

    A clone of `estimator` is fitted to each window of rows, and the modes of successive
    windows are linked by frequency and shape. A conjugate pair is one track, and so are
    modes of one shape that part by less than three cycles in a window.

    Parameters
    ----------
    estimator : SparseDMD, SparseDMDCV, AutoSparseDMD or Pipeline, default=None
        What is fitted to each window; by default ``AutoSparseDMD()``. Its `dt` sets
        the unit of time, and every window is counted on the clock of the whole record.

    window : int
        The rows in a window. It should hold at least three cycles of the slowest mode.

    step : int, default=None
        The rows from one window to the next; by default half a window. Last rows that
        fill no further window are left out.

    n_jobs : int, default=None
        How many windows joblib fits at a time. None is one, and -1 is all cores.

    Attributes
    ----------
    times_ : ndarray of shape (n_windows,)
        The centre of each window: on the scale of `times`, or else since the first row.

    frequencies_, growth_rates_ : ndarray of shape (n_windows, n_tracks)
        In cycles and in e-foldings per unit of time, and NaN where a track is absent.
        The track with the most energy comes first. A mean field has frequency zero.

    frequency_errors_, growth_rate_errors_ : ndarray of shape (n_windows, n_tracks)
        Their standard errors; all NaN if the estimator gives none.

    amplitudes_ : ndarray of shape (n_windows, n_tracks)
        The root mean square of the mode's coefficient over the window.

    findings_ : list of dict
        One for the windows that could not be fitted, and one each that gathers the
        others' warnings of their data and of their fits.

    n_features_in_ : int
        The number of values in a snapshot.

    feature_names_in_ : ndarray of shape (n_features_in_,)
        The columns of `X`, if it was a frame whose columns are strings.

    Examples
    --------
    >>> import numpy as np
    >>> from skdmdsp import ModeTracker
    >>> t = np.arange(1000)[:, None]
    >>> X = np.cos(2 * np.pi * (0.1 * t + 2e-5 * t**2) + np.arange(8))
    >>> X += np.random.default_rng(0).normal(0, 0.2, X.shape)
    >>> tracker = ModeTracker(window=100, step=300).fit(X)
    >>> tracker.frequencies_[:, 0].round(3)
    array([0.102, 0.114, 0.126, 0.138])
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        window: int,
        step: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.window = window
        self.step = step
        self.n_jobs = n_jobs

    @fitting
    def fit(
        self,
        X: Snapshots,
        y: Any = None,
        *,
        times: ArrayLike | None = None,
        runs: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Fit the windows, and link their modes.

        Parameters
        ----------
        X : array-like of shape (n_samples, *field_shape)
            Snapshots in time order, in any form that the estimator takes. A lazy record
            is read one window at a time.

        y : None
            Ignored.

        times : array-like of shape (n_samples,), default=None
            The time of each row, if the estimator takes them.

        runs : array-like of shape (n_samples,), default=None
            A label for each row, as a (run, time) index gives too. Each run has its own
            windows and tracks.

        inputs : array-like of shape (n_samples, n_inputs), default=None
            Known forces or controls.

        **params : array-like of length n_samples
            With metadata routing, whatever else the estimator has requested.

        Returns
        -------
        self : object
            The fitted tracker.
        """
        estimator = self._estimator()
        final = final_of(estimator)
        given = {"times": times, "runs": runs, "inputs": inputs} | params
        arguments = {name: rows for name, rows in given.items() if rows is not None}
        if get_config()["enable_metadata_routing"]:
            arguments = dict(process_routing(self, "fit", **arguments).estimator.fit)
        elif params:
            raise TypeError(
                f"fit takes {list(params)} only with metadata routing. Enable that, "
                "with sklearn.set_config(enable_metadata_routing=True)."
            )
        takes_times = isinstance(final, AutoSparseDMD)
        if "times" in arguments and not takes_times:
            raise ValueError(
                "Only AutoSparseDMD takes times. Use it, or leave them out."
            )
        check_parameters({"dt": final.dt or 1.0})
        length = _rows("window", self.window, least=2)
        step = length // 2 if self.step is None else _rows("step", self.step, least=1)
        windows = read_windows(
            X,
            arguments,
            length=length,
            step=step,
            dt=final.dt,
            time_dim=final.time_dim,
            uneven=takes_times,
            in_containers=isinstance(estimator, Pipeline),
        )
        outcomes = _fit_windows(estimator, windows, self.n_jobs)
        n_missed = _MOST_MISSED * max(length // step, 1)
        oldest = np.maximum(np.arange(len(windows.rows)) - n_missed - 1, windows.firsts)
        tracks = link(
            _reported(outcomes, windows), windows.centres, windows.durations, oldest
        )
        attributes = {
            "times_": windows.centres,
            "frequencies_": tracks.rates.imag / (2 * np.pi),
            "frequency_errors_": tracks.errors.imag / (2 * np.pi),
            "growth_rates_": tracks.rates.real,
            "growth_rate_errors_": tracks.errors.real,
            "amplitudes_": tracks.amplitudes,
            "n_features_in_": windows.n_features,
            "_format_version": FORMAT_VERSION,
            "_windows": windows.layout,
            **feature_names_of(windows.frame),
        }
        assign(self, attributes)
        return self

    def summary(self) -> Any:
        """Return a row for each window of each track. Needs the ``pandas`` extra.

        Returns
        -------
        pandas.DataFrame of shape (n_rows, 8)
            The `track` and the `window` by their positions; the `time` of the window's
            centre, as a date if the record has dates; `frequency`, `growth_rate`, their
            errors, and `amplitude`. Windows in which a track is absent have no row.

        Examples
        --------
        >>> from skdmdsp import ModeTracker, datasets
        >>> X = datasets.make_oscillations(frequencies=[0.1], random_state=0).data
        >>> ModeTracker(window=100).fit(X).summary()["time"].tolist()
        [49.5, 99.5, 149.5]
        """
        check_is_fitted(self)
        pd = import_extra("pandas", "pandas")
        tracks, windows = np.nonzero(~np.isnan(self.frequencies_.T))
        columns = {
            "frequency": self.frequencies_,
            "frequency_error": self.frequency_errors_,
            "growth_rate": self.growth_rates_,
            "growth_rate_error": self.growth_rate_errors_,
            "amplitude": self.amplitudes_,
        }
        stamps = centre_stamps(self._windows)
        times = self.times_ if stamps is None else stamps
        return pd.DataFrame(
            {"track": tracks, "window": windows, "time": times[windows]}
            | {name: values[windows, tracks] for name, values in columns.items()}
        )

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the routing of `fit`, which asks for whatever the estimator's does.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRouter
            The requests of the estimator.

        Examples
        --------
        >>> from skdmdsp import ModeTracker
        >>> ModeTracker(window=100).get_metadata_routing().consumes("fit", ["times"])
        {'times'}
        """
        mapping = MethodMapping().add(caller="fit", callee="fit")
        return MetadataRouter(owner=self).add(
            estimator=self._estimator(), method_mapping=mapping
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        estimator = self._estimator()
        tags.input_tags = replace(
            get_tags(estimator).input_tags, allow_nan=takes_gaps(estimator)
        )
        return tags

    def _estimator(self) -> Any:
        return AutoSparseDMD() if self.estimator is None else self.estimator


def final_of(estimator: Any) -> Any:
    """Return the step of a tracker's estimator that finds the modes."""
    if isinstance(estimator, Pipeline):
        return final_of(estimator[-1])
    if is_search(estimator) or isinstance(estimator, FrozenEstimator):
        raise TypeError(
            f"ModeTracker fits its estimator anew to each window, and so takes no "
            f"{type(estimator).__name__}. Pass the estimator inside it, or SparseDMDCV."
        )
    if isinstance(estimator, ExtendedDMD):
        raise TypeError(
            "ModeTracker follows rates, which need no way back to X, and so takes no "
            "ExtendedDMD. Pass make_pipeline(observables, estimator)."
        )
    return AutoSparseDMD() if estimator is None else final_step(estimator)[0]


def _rows(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(
            f"{name} must be a whole number of rows, at least {least}; got {value!r}. "
            "Divide a duration by the time of one row."
        )
    return int(value)


def _fit_windows(
    estimator: Any, windows: Windows, n_jobs: int | None
) -> Iterator[Outcome]:
    """Yield the outcome of each window, on whichever backend of joblib is active."""
    jobs = (
        delayed(_fit_window)(clone(estimator), get_config(), float(dt), duration, part)
        for dt, duration, part in zip(
            windows.steps, windows.durations, windows.parts, strict=True
        )
    )
    n_workers = effective_n_jobs(n_jobs)
    # scikit-learn's own Parallel swaps the warning filters, which threads share.
    with Parallel(n_jobs) as parallel:
        while outcomes := parallel(
            islice(jobs, _WINDOWS_EACH * n_workers if n_workers > 1 else 1)
        ):
            yield from outcomes


def _fit_window(
    estimator: Any,
    config: dict[str, Any],
    dt: float,
    duration: float,
    part: Part,
) -> Outcome:
    final_of(estimator).set_params(dt=dt)
    # The tracker warns of the findings instead.
    with config_context(**config), held_warnings():
        try:
            _fit_steps(estimator, part)
        except ValueError as error:
            return error
    tones = tones_of(model_of(estimator)[0], duration)
    return tones, final_step(estimator)[0].findings_


def _fit_steps(estimator: Any, part: Part) -> None:
    """Fit as a Pipeline does, but hand the last step the stamps of the record."""
    X, stamps, arguments = part
    if not isinstance(estimator, Pipeline):
        given = unwrap(X)
        labels = given.labels | stamps.labels
        estimator.fit(
            replace(stamps, data=given.data, labels=labels, eps=given.eps), **arguments
        )
        return
    *transformers, (last_name, last) = estimator.steps
    is_routed = get_config()["enable_metadata_routing"] and arguments
    routed = process_routing(estimator, "fit", **arguments) if is_routed else None
    for name, step in transformers:
        if step not in (None, "passthrough"):
            X = step.fit_transform(X, **(routed[name].fit_transform if routed else {}))
    _fit_steps(last, Part(X, stamps, routed[last_name].fit if routed else arguments))


def _reported(outcomes: Iterable[Outcome], windows: Windows) -> Iterator[list[Tone]]:
    """Yield the tones of each window, and at the end warn of what the fits said."""
    errors: dict[int, ValueError] = {}
    findings: list[tuple[int, Finding]] = []
    for window, outcome in enumerate(outcomes):
        if isinstance(outcome, ValueError):
            errors[window] = outcome
            yield []
        else:
            findings += [
                (window, one)
                for one in outcome[1]
                if one["kind"] in KINDS.keys() - _EXPECTED
            ]
            yield outcome[0]
    if errors:
        first = next(iter(errors.values()))
        if len(errors) == len(windows.rows):
            raise ValueError(
                f"No window could be fitted. Of the first: {first}"
            ) from first
        warn(
            "failed windows",
            f"Window {listed(list(errors))} could not be fitted, and is NaN in every "
            f"track. Of the first: {first}",
            rows=np.r_[*(windows.rows[window] for window in errors)],
        )
    for category in (DataWarning, FitWarning):
        own = [one for one in findings if issubclass(KINDS[one[1]["kind"]], category)]
        if own:
            _warn_of_all(own, windows, category)


def _warn_of_all(
    findings: list[tuple[int, Finding]], windows: Windows, category: type[Warning]
) -> None:
    by_kind: dict[str, list[tuple[int, str]]] = {}
    for window, finding in findings:
        by_kind.setdefault(finding["kind"], []).append((window, finding["message"]))
    lines = [
        f"- {kind}, in window {listed([window for window, _ in said])}: {said[0][1]}"
        for kind, said in by_kind.items()
    ]
    warn(
        "window findings",
        "The fits of some windows warned. This is the first message of each kind, with "
        "rows that count from the start of its window.\n" + "\n".join(lines),
        rows=[
            windows.rows[at].start + row for at, one in findings for row in one["rows"]
        ],
        features=[feature for _, one in findings for feature in one["features"]],
        category=category,
    )
