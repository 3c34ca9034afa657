"""Remember what the search has tried, so that it does not try it again."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Candidate:
    """A mode that a move might add or remove."""

    log: complex
    #: The score statistic, which is about its gain in the log-likelihood.
    score: float
    #: That over what it must gain.
    ratio: float = 0.0


@dataclass
class TabuList:
    """The candidates of earlier rounds, by the move that they were tried in."""

    #: The length of the record in steps, which sets how close two frequencies are.
    duration: float
    tried: dict[str, list[Candidate]] = field(default_factory=dict)

    def untried(self, move: str, found: list[Candidate]) -> list[Candidate]:
        """Return those that have not been tried much as they are."""
        tried = self.tried.setdefault(move, [])
        return [new for new in found if not any(self._same(new, old) for old in tried)]

    def note(self, move: str, found: list[Candidate]) -> list[Candidate]:
        """Remember the untried ones, and return them."""
        found = self.untried(move, found)
        self.tried[move] += found
        return found

    def _same(self, new: Candidate, old: Candidate) -> bool:
        near = abs(new.log - old.log) < np.pi / self.duration + abs(old.log.real) / 2
        return near and abs(new.score - old.score) <= (old.score + 1) / 2
