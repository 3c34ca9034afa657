"""What a fit will need, by its sizes alone: enough rows, memory and patience."""

import numpy as np

from .._findings import warn
from .._input.storage.record import Record
from .._input.time.sampling import Sampling
from .._runtime import memory_limit
from .rank import Rank

#: The operations a second of matrix products, on two ordinary cores.
_PRODUCTS = 8e10
#: The operations a second of a tall QR factorisation there.
_QR = 2e10
#: A fit that is expected to take more seconds than this says so.
_MOST_SECONDS = 200.0


def check_size(record: Record, rank: Rank, n_delays: int, sampling: Sampling) -> None:
    """Refuse a record that is too short, or whose small matrices cannot be held.

    Warn if those will take long.
    """
    if record.n_samples <= n_delays:
        cure = "Rows are time: pass more of them, or X.T if time runs along columns."
        raise ValueError(
            f"X has {record.n_samples} sample(s), but at least {n_delays + 1} "
            "snapshots are needed to see one step"
            + (f" with n_delays={n_delays}. Lower it." if n_delays > 1 else f". {cure}")
        )
    longest = sampling.pieces.lengths.max()
    if sampling.lengths.min() < 2 or longest <= n_delays:
        raise ValueError(
            f"The runs have from {sampling.lengths.min()} to {longest} "
            f"rows. Each needs 2, and with n_delays={n_delays} the longest needs "
            f"{n_delays + 1}. Drop single snapshots, or lower n_delays."
        )
    order = max(
        min(record.n_samples, record.n_features),
        min(record.n_samples - n_delays, record.n_features * n_delays),
    )
    kept = min(rank, order) if isinstance(rank, int | np.integer) else order
    needed = record.dtype.itemsize * (8 * order**2 + 16 * int(kept) ** 2)
    if needed > memory_limit():
        raise MemoryError(
            f"With {record.n_samples:,} snapshots of {record.n_features:,} features "
            f"and n_delays={n_delays}, DMD works on {order:,} × {order:,} matrices. "
            f"They need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{memory_limit() / 1e9:,.1f} GB. Use fewer snapshots (X[::k] with dt "
            "times k), fewer features or delays, or a small integer rank."
        )
    # In units of order³: a partial eigensolver or a whole SVD, then the modes.
    leading = 8 * kept <= order and n_delays == 1 and record.n_features > order
    work = (6 if leading else 30) * order**3 + 60 * float(kept) ** 3
    work += (
        float(record.n_samples)
        * record.n_features
        * min(record.n_samples, record.n_features)
    )
    cure = "AutoSparseDMD, whose time grows only with the size of X"
    if 8 * kept > order:
        cure = f"a small integer rank such as rank=20, or {cure}"
    warn_if_slow(work / _PRODUCTS * (4 if record.dtype.kind == "c" else 1), cure)


def warn_if_qr_is_slow(n_rows: int, width: int) -> None:
    """Warn before the QR factorisation of a long matrix of windows."""
    warn_if_slow(
        2.0 * n_rows * width**2 / _QR,
        "fewer n_delays, a rank that stays above the rounding of X, or AutoSparseDMD",
    )


def warn_if_slow(seconds: float, cure: str) -> None:
    """Warn before work that is expected to take many `seconds`."""
    if seconds > _MOST_SECONDS:
        warn(
            "slow fit",
            f"By its sizes this fit will take roughly {seconds / 60:,.0f} minutes on "
            f"two cores. For a fast one, use {cure}.",
        )
