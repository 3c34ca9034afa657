"""Say what a fit left out, and what its model may lack."""

from ..._findings import warn
from ..._linalg import Array
from ..screening.faults import listed
from ..search.modes import Result, SearchSettings


def warn_of_result(
    result: Result,
    n_modes: int,
    outlier_rows: Array,
    settings: SearchSettings,
    dt: float,
) -> None:
    """Say what was left out, and what the model may lack."""
    if len(outlier_rows):
        warn(
            "outliers",
            f"X has outliers in {len(outlier_rows)} row(s): {listed(outlier_rows)}. "
            "They lie far outside the noise, and were left out as NaN would be; "
            "outliers_ lists the rows. If they are real, pass robust=False.",
        )
    if not result.n_supported:
        warn(
            "no modes",
            "No mode stands out of the noise, so the model has only the noise's memory "
            "to forecast from: X looks like noise alone. If you expected modes, check "
            "that its rows are in time "
            f"order, or use a longer record or a higher false_alarm (now "
            f"{settings.false_alarm:g}).",
        )
    elif not n_modes:
        warn(
            "no modes",
            "No mode is left, so the model predicts zero: those that the record "
            "supports lie outside frequency_range, or n_modes has no room for a pair.",
        )
    if result.missed:
        named = ", ".join(f"{frequency / dt:.5g}" for frequency in result.missed[:5])
        warn(
            "residual peak",
            f"The residual keeps a strong peak at the frequency {named}, which no "
            "mode explains. Its frequency or size may change over the record: fit a "
            "shorter stretch, and leave forcing and constraint at their defaults.",
        )
    if not result.complete:
        warn(
            "not converged",
            "The search ended while it was still finding modes, so weaker ones may be "
            "missing, and the errors may be too small. The record may be no sum of a "
            "few modes, as when its frequencies change: fit a shorter stretch.",
        )
