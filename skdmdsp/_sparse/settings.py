"""What the user asks of the paper's method."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from .._dmd.rank import Rank
from .solver.admm import SolverOptions
from .solver.objective import Objective


@dataclass(frozen=True)
class Settings:
    """The checked parameters of the paper's estimators. Each has only some of them."""

    rho: float | str
    rank: Rank
    dt: float | str
    n_delays: int | str
    polish: bool
    exact: bool
    debias: str | None
    tol: float
    max_iter: int
    verbose: bool
    gamma: float | str = "auto"
    gamma_scale: str = "absolute"
    n_modes: int | None = None
    max_loss: float | None = None
    refine: str | None = None
    n_gammas: int = 100
    feature_weight: ArrayLike | str | None = None
    time_dim: Hashable | None = None
    memory: Any = None
    #: Only cross-validation has folds.
    has_folds: bool = False

    @property
    def has_no_target(self) -> bool:
        """Tell whether the sparsity is left to the estimator."""
        return self.gamma == "auto" and self.n_modes is None and self.max_loss is None

    @property
    def least_delays(self) -> int:
        """Return the delays of the plainest problem that the user allows."""
        return 1 if isinstance(self.n_delays, str) else int(self.n_delays)

    @property
    def is_the_paper(self) -> bool:
        """Tell whether the user asks for the paper's problem to the letter."""
        return self.n_delays == 1 and self.rank == "full"

    @property
    def stays_in_the_rank(self) -> bool:
        """Tell whether every mode lies in the span of the whole record's POD modes."""
        return not (
            self.exact or self.debias or self.refine == "full" or self.has_folds
        )

    def before_gamma(self) -> "Settings":
        """Return the settings that decide a decomposition, with all others fixed."""
        return replace(
            self,
            gamma="auto",
            gamma_scale="absolute",
            n_modes=None,
            max_loss=None,
            n_gammas=0,
            rho="auto",
            polish=True,
            tol=0.0,
            max_iter=0,
            verbose=False,
            memory=None,
            # These three have been applied to the training set.
            dt=1.0,
            feature_weight=None,
            time_dim=None,
        )

    def gamma_unit(self, objective: Objective) -> float:
        """Return the paper's γ for which a `gamma` of 1 stands."""
        return objective.relative_unit if self.gamma_scale == "relative" else 1.0

    @property
    def solver(self) -> SolverOptions:
        """Return the parameters of the solver."""
        return SolverOptions(
            self.rho, self.polish, self.tol, self.max_iter, self.verbose
        )
