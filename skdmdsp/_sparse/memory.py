"""Keep decompositions in the user's `memory`, so that a search over γ shares them.

The key is a digest of the record's values, and all else that a decomposition depends
on. An entry holds the small problem. A record that stands for itself there is left
out, and is read again.
"""

import os
import sys
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import joblib
from sklearn.utils.validation import check_memory

from .._dmd.compression import uncompressed
from .._findings import KINDS, Finding, collected_findings, held_warnings, note, warn
from .._input.time.sampling import Sampling
from .._input.training_set import TrainingSet
from .._linalg import Array
from .decomposition import Decomposition, decompose_training_set, plain_reduction
from .settings import Settings


@dataclass(frozen=True)
class _Entry:
    """A decomposition without its record, and what its fit added and reported."""

    decomposition: Decomposition
    sampling: Sampling
    scales: Array | None
    findings: list[Finding]


def decompose_with_memory(
    training: TrainingSet, settings: Settings
) -> tuple[TrainingSet, Decomposition]:
    """Return `decompose_training_set`, from `settings.memory` if it is there."""
    if settings.memory is None:
        return decompose_training_set(training, settings)
    memory = settings.memory
    memory = check_memory(
        os.fspath(memory) if isinstance(memory, os.PathLike) else memory
    )
    settings = settings.before_gamma()
    cached = memory.cache(_entry, ignore=["training", "settings"])
    entry = cached(_key(training, settings), training, settings)
    for one in entry.findings:
        # A long wait was warned of before it began, if there was one.
        report = warn if one["kind"] in KINDS.keys() - {"slow fit"} else note
        report(one["kind"], one["message"], rows=one["rows"], features=one["features"])
    record = training.record.with_scales(entry.scales)
    training = replace(
        training, record=record, scales=entry.scales, sampling=entry.sampling
    )
    decomposition = entry.decomposition
    trajectory = decomposition.compression.trajectory or uncompressed(record).trajectory
    plain = partial(plain_reduction, training, settings)
    return training, _with(decomposition, record, trajectory, plain)


def _key(training: TrainingSet, settings: Settings) -> str:
    """Return a digest of all that a decomposition depends on."""
    record = training.record
    sampling = training.sampling
    # Other labels only name the results.
    labels = [training.labels.get(name) for name in ("variables", "shapes")]
    return joblib.hash(
        (
            sys.modules["skdmdsp"].__version__,
            record.with_scales(None).digest(),
            (record.n_samples, record.field_shape, record.eps, type(record).__name__),
            (sampling.starts, sampling.breaks, sampling.uneven, sampling.origins),
            training.scales,
            training.inputs,
            labels,
            repr(settings),
        )
    )


def _entry(key: str, training: TrainingSet, settings: Settings) -> _Entry:
    """Decompose a training set, for which the `key` stands."""
    with held_warnings(), collected_findings() as findings:
        training, decomposition = decompose_training_set(training, settings)
    rows = decomposition.compression
    is_the_record = rows.coordinates is None and rows.components is None
    trajectory = None if is_the_record else rows.trajectory
    kept = _with(decomposition, None, trajectory, None)
    return _Entry(kept, training.sampling, training.scales, findings)


def _with(
    decomposition: Decomposition, record: Any, trajectory: Any, plain: Any
) -> Decomposition:
    """Replace all that may hold the snapshots themselves."""
    return replace(
        decomposition,
        record=record,
        compression=replace(
            decomposition.compression, trajectory=trajectory, gram=None
        ),
        problem=replace(decomposition.problem, trajectory=trajectory),
        plain=plain,
    )
