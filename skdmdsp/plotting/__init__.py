"""Figures of fitted models, in scikit-learn's ``Display`` style.

Needs the ``plot`` extra. Nothing here calls ``show()``.
"""

from ._modes import ModeDisplay
from ._path import CrossValidationDisplay, PathDisplay
from ._power import PowerSpectrumDisplay
from ._reconstruction import ReconstructionDisplay, SnapshotDisplay
from ._spectrum import AmplitudeDisplay, SpectrumDisplay
from ._summary import plot_summary
from ._tracks import TrackDisplay

__all__ = [
    "AmplitudeDisplay",
    "CrossValidationDisplay",
    "ModeDisplay",
    "PathDisplay",
    "PowerSpectrumDisplay",
    "ReconstructionDisplay",
    "SnapshotDisplay",
    "SpectrumDisplay",
    "TrackDisplay",
    "plot_summary",
]
