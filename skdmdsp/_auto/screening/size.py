"""Refuse a record that is too short to fit, and warn of one that will take long."""

from ..._dmd.cost import warn_if_slow
from ..._input.sampling import Sampling

#: The seconds that a search takes for each row, roughly, on two ordinary cores.
_SECONDS_A_ROW = 1e-5


def check_record_size(sampling: Sampling) -> None:
    """Judge a record by its sizes alone, before any value is read."""
    if sampling.lengths.max() < 2:
        raise ValueError(
            "X has 1 sample in each run, but at least 2 snapshots are needed to see "
            "one step. Rows are time: pass more, or X.T if time runs along columns."
        )
    warn_if_slow(
        _SECONDS_A_ROW * sampling.n_samples,
        cure="a shorter stretch, or means over blocks of rows",
    )
