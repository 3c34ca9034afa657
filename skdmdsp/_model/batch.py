"""New snapshots, once they are checked against a model."""

from dataclasses import dataclass

from .._input.ending import Ending
from .._input.labels import Labels
from .._input.record import Record
from .._input.sampling import Sampling
from .._linalg import Array


@dataclass(frozen=True)
class Response:
    """The inputs at some rows, and the coordinates that they give the modes there."""

    #: Shape (n_samples, n_inputs).
    inputs: Array
    #: Shape (n_samples, n_modes).
    coordinates: Array

    def at(self, rows: Array | slice) -> "Response":
        """Return the response at some of the rows."""
        return Response(self.inputs[rows], self.coordinates[rows])


@dataclass(frozen=True, eq=False)
class Batch:
    """New snapshots. With inputs, `record` is what their `response` leaves of them."""

    record: Record
    sampling: Sampling
    labels: Labels
    response: Response | None = None
    #: With inputs, the snapshots as they were given.
    whole: Record | None = None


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
