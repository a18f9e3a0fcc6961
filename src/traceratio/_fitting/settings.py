"""An estimator's parameters, checked on their own and against the data's sizes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Array
from .._operators.shrinkage import check_shrinkage
from .._operators.within import Precompute, check_precompute
from .._problem.options import Options, check_count
from .._problem.problem import Criterion
from .priors import checked_priors, class_priors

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
        """The name of the shrinkage target. Under "cv", Fisher's fit may also try the others."""
        if self.alpha is not None:
            return "identity"
        return self.shrinkage_target or ("kurtosis" if self.search == "auto" else "identity")

    @property
    def is_user_specified(self) -> bool:
        """Whether the user gave `alpha`, or a fixed shrinkage without a target.

        Such a problem is solved as it stands. A shrinkage with a target may be a search's choice
        that was passed back, so it is treated as the search treats it, to give the same components.
        """
        return not self.search and (self.alpha is not None or self.shrinkage_target is None)

    def wanted_components(self, n_classes: int, n_features: int) -> int:
        """Returns k, by default min(classes - 1, p). Refuses more than the criterion can give."""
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
        priors = class_priors(self.priors, weights) * (weights > 0)
        return priors if self.priors is None else priors / priors.sum()

    def check_early(self, n_classes: int | None, n_features: int) -> None:
        """Checks `n_components` and `priors` for `partial_fit`, which puts off its solve.

        `n_classes` is None if later batches may bring more classes.
        """
        self.wanted_components(n_features + 1 if n_classes is None else n_classes, n_features)
        if n_classes is not None and self.priors is not None:
            checked_priors(self.priors, np.ones(n_classes))
