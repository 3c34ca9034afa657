"""Refuse a record that is too short to fit, and warn of one that will take long."""

from ..._dmd.cost import warn_if_slow
from ..._input.time.sampling import Sampling

#: The seconds that the search takes for each row, roughly, on two ordinary cores.
_SECONDS_A_ROW = 1e-5
#: The seconds that the passes over the whole record take for each of its values.
_SECONDS_A_VALUE = 3e-8


def check_record_size(sampling: Sampling, n_features: int) -> None:
    """Judge a record by its sizes alone, before any value is read."""
    if sampling.lengths.max() < 2:
        raise ValueError(
            "X has 1 sample in each run, but at least 2 snapshots are needed to see "
            "one step. Rows are time: pass more, or X.T if time runs along columns."
        )
    warn_if_slow(
        sampling.n_samples * (_SECONDS_A_ROW + _SECONDS_A_VALUE * n_features),
        cure="a shorter stretch, means over blocks of rows, or fewer features",
    )
