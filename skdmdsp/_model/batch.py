"""New snapshots, once they are checked against a model."""

from collections.abc import Callable
from dataclasses import dataclass, field

from .._input.labels import Index, Labels
from .._input.storage.record import Record, Snapshots
from .._input.time.ending import Ending
from .._input.time.sampling import Sampling
from .._linalg import Array, MaybeLazy


@dataclass(frozen=True)
class Response:
    """The inputs that act at some rows, and the coordinates that they give."""

    #: Shape (n_samples, n_inputs).
    inputs: Array
    #: Shape (n_samples, n_modes).
    coordinates: Array
    #: The inputs that are pending after each run, (n_runs, largest delay, n_inputs).
    pending: Array

    def at(self, rows: Array) -> "Response":
        """Return the response at the last row of each run."""
        return Response(self.inputs[rows], self.coordinates[rows], self.pending)


@dataclass(frozen=True, eq=False)
class Batch:
    """New snapshots. With inputs, `record` is what their `response` leaves of them."""

    record: Record
    sampling: Sampling
    labels: Labels
    response: Response | None = None
    #: With inputs, the snapshots as they were given.
    whole: Record | None = None
    #: See `Unwrapped`.
    refill: Callable[[MaybeLazy], Snapshots] = field(default=lambda values: values)
    index: Index | None = None
    is_dataset: bool = False
    #: For an extended model, the observables of these snapshots.
    lifted: "Batch | None" = None


@dataclass(frozen=True)
class Following:
    """New snapshots that continue the last run."""

    #: Flat rows in memory, less their response to any inputs.
    values: Array
    #: The steps from the row before to each.
    intervals: Array
    #: Where each run ends with these rows, and the response there.
    ending: Ending
    response: Response | None
    #: What the free coordinates gain at the first row, as the response is taken anew.
    shift: Array
