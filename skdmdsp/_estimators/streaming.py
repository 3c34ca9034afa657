"""The attributes of `SparseDMD.partial_fit`, and which of its findings warn."""

from typing import Any

from .._dmd.incremental import IncrementalSVD
from .._findings import KINDS, Finding, collected_findings, held_warnings, note, warn
from .._input.containers import Unwrapped
from .._input.storage.kernels import Moments
from .._sparse.fitting import fit_target
from .._sparse.settings import Settings
from .._sparse.stream import Stream, decompose_stream, with_chunk
from ..exceptions import FitWarning
from . import stored
from .attributes import feature_names_of, sparse_attributes, training_attributes
from .stored import Plain

#: The first rows of any stream fit poorly, so that is not said before this many.
_FEWEST_TO_WARN = 32


def stream_attributes(
    saved: Plain | None, chunk: Unwrapped, settings: Settings
) -> Plain:
    """Return the stream after a chunk, and its model if it has rows enough for one."""
    with held_warnings(), collected_findings() as findings:
        stream, notes = with_chunk(read_stream(saved), chunk, settings)
        attributes: Plain = {
            "n_features_in_": stream.kept.fields[0].size,
            "_format_version": stored.FORMAT_VERSION,
        }
        if stream.can_be_fitted(settings):
            training, decomposition = decompose_stream(stream, settings, notes)
            fit = fit_target(decomposition, settings)
            attributes = sparse_attributes(fit, training_attributes(training), settings)
    n_steps = stream.sampling.n_samples - 1
    is_early = n_steps < max(_FEWEST_TO_WARN, _as_count(settings.rank))
    warned = _report(findings, [] if saved is None else saved["warned"], is_early)
    names = feature_names_of(chunk.frame) if saved is None else saved["names"]
    saved = write_stream(stream) | {"warned": warned, "names": names}
    return attributes | names | {"_stream": saved}


def write_stream(stream: Stream) -> Plain:
    """Return the plain values that an estimator holds."""
    kept = stream.kept
    return {
        "left": kept.left,
        "values": kept.values,
        "fields": kept.fields,
        "cut": kept.cut,
        "labels": stream.labels,
        "sampling": stored.write_sampling(stream.sampling),
        "eps": stream.eps,
        "scales": stream.scales,
        "moments": stream.moments and tuple(stream.moments),
    }


def read_stream(saved: Plain | None) -> Stream | None:
    """Return the stream that `write_stream` wrote, if there is one."""
    if saved is None:
        return None
    kept = IncrementalSVD(saved["left"], saved["values"], saved["fields"], saved["cut"])
    sampling = stored.read_sampling(saved["sampling"])
    return Stream(
        kept,
        saved["labels"],
        sampling,
        saved["eps"],
        saved["scales"],
        saved["moments"] and Moments(*saved["moments"]),
    )


def _as_count(rank: Any) -> int:
    return 0 if isinstance(rank, str | None) else int(rank)


def _report(findings: list[Finding], warned: list[str], is_early: bool) -> list[str]:
    """Note every finding, and warn of each kind once. Return the kinds warned of."""
    warned = list(warned)
    for one in findings:
        kind = one["kind"]
        is_due = kind in KINDS and not (
            is_early and issubclass(KINDS[kind], FitWarning)
        )
        report = warn if is_due and kind not in warned else note
        report(kind, one["message"], rows=one["rows"], features=one["features"])
        warned += [kind] * (report is warn)
    return warned
