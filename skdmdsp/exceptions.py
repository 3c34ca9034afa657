"""The warnings that fits give. Each is also kept in the estimator's `findings_`."""

__all__ = ["DataWarning", "FitWarning"]


class DataWarning(UserWarning):
    """Something is odd about the record, such as a fill value or a gap in its dates.

    Examples
    --------
    >>> import warnings
    >>> from skdmdsp.exceptions import DataWarning
    >>> with warnings.catch_warnings(action="ignore", category=DataWarning):
    ...     warnings.warn("This is not shown.", DataWarning)
    """


class FitWarning(UserWarning):
    """The model may be wrong, or is not the one that was asked for.

    Examples
    --------
    >>> import warnings
    >>> from skdmdsp import SparseDMD, datasets
    >>> from skdmdsp.exceptions import FitWarning
    >>> X = datasets.make_oscillations(random_state=0).data
    >>> with warnings.catch_warnings(action="ignore", category=FitWarning):
    ...     model = SparseDMD(gamma=1e9).fit(X)
    >>> [finding["kind"] for finding in model.findings_]
    ['no modes']
    """
