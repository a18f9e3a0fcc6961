"""An estimator's parameters, checked on their own and against the data's sizes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.validation import PRIOR_SUM_TOLERANCE, as_priors
from .._linalg import Array
from .._operators.shrinkage import check_shrinkage
from .._operators.within import Precompute, check_precompute
from .._problem.options import Options, check_count
from .._problem.problem import Criterion
from .._runtime.warn import warn_user

TARGETS = ("identity", "diagonal", "kurtosis")


@dataclass(frozen=True)
class Settings:
    """The parameters that `FisherLDA` explains. `options` holds those that go to the solver."""

    criterion: Criterion
    n_components: int | None
    shrinkage: float | str | None
    shrinkage_target: str | None
    alpha: float | None
    priors: Any
    precompute: Precompute
    options: Options

    def __post_init__(self) -> None:
        if self.n_components is not None:
            check_count("n_components", self.n_components)
        check_shrinkage(self.alpha, None, ())
        check_shrinkage(None, self.shrinkage, ("auto", "cv"))
        check_precompute(self.precompute)
        if self.shrinkage_target is not None and str(self.shrinkage_target) not in TARGETS:
            raise ValueError(
                f"shrinkage_target must be None or one of {TARGETS}, not {self.shrinkage_target!r}."
            )

    @property
    def is_fisher(self) -> bool:
        return self.criterion == "fisher"

    @property
    def search(self) -> str | None:
        """The way of choosing the shrinkage, "auto" or "cv", or None if it is given."""
        return self.shrinkage if self.alpha is None and isinstance(self.shrinkage, str) else None

    @property
    def fixed_shrinkage(self) -> float:
        """The shrinkage or alpha, if there is no search."""
        return float((self.shrinkage if self.alpha is None else self.alpha) or 0)

    @property
    def target_name(self) -> str:
        """The target that a fit starts with."""
        if self.alpha is not None:
            return "identity"
        return self.shrinkage_target or ("kurtosis" if self.search == "auto" else "identity")

    @property
    def is_user_specified(self) -> bool:
        """Whether the user has set the problem, rather than a search or a search's result."""
        return not self.search and (self.alpha is not None or self.shrinkage_target is None)

    def wanted_components(self, n_classes: int, n_features: int) -> int:
        """Returns k, by default the rank of S_B. Refuses more than the criterion can give."""
        rank = min(n_classes - 1, n_features)
        k = self.n_components or rank
        if k > n_features:
            raise ValueError(
                f"n_components={k} must not exceed the number of features, {n_features}."
            )
        if self.is_fisher and k > rank:
            raise ValueError(
                f"n_components={k} is more than FisherLDA can give. The between-class scatter has "
                f"rank at most n_classes - 1 = {rank}, so further directions would be arbitrary. "
                "Ask for fewer, or use MarginalFisher or TraceRatioLDA."
            )
        return k

    def class_priors(self, weights: Array) -> Array:
        """Returns priors that sum to one, and are zero for the classes without weight."""
        if self.priors is None:
            return weights / weights.sum()
        priors = self._checked_priors(weights)
        if abs(priors.sum() - 1) > PRIOR_SUM_TOLERANCE:
            warn_user("The priors do not sum to 1, so they are rescaled.")
        priors[weights == 0] = 0
        return priors / priors.sum()

    def check_early(self, n_classes: int | None, n_features: int) -> None:
        """Refuses what no later rows could make right. `n_classes` is None if more may come."""
        self.wanted_components(n_features + 1 if n_classes is None else n_classes, n_features)
        if n_classes is not None and self.priors is not None:
            self._checked_priors(np.ones(n_classes))

    def _checked_priors(self, weights: Array) -> Array:
        """Returns the user's priors as a new array with an entry for each class, not rescaled."""
        if isinstance(self.priors, str):
            if self.priors != "uniform":
                raise ValueError(
                    'priors must be "uniform" or a list of numbers, in the order of the sorted '
                    f"classes, not {self.priors!r}."
                )
            return (weights > 0) / np.count_nonzero(weights)
        priors = as_priors(self.priors)
        if priors.shape == (np.count_nonzero(weights),):  # the classes without weight are left out
            priors = np.bincount(np.flatnonzero(weights), priors, len(weights))
        if priors.shape != weights.shape:
            raise ValueError(
                f"priors has shape {priors.shape}; it needs one for each of the {len(weights)} "
                "classes."
            )
        if not (np.isfinite(priors).all() and priors.min() >= 0 and priors[weights > 0].any()):
            raise ValueError("priors must be finite and non-negative, and not all zero.")
        return priors
