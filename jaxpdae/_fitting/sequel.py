"""What a `Fit` keeps for the work that follows it, and the results of that work."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from .misfit import Misfit
from .optimum import Optimum
from .posterior import Posterior
from .profile import Profile
from .recipe import optimum_from, recipe_of


class Sequel:
    """It has the optimum with its compiled solves, or a recipe to make that from when it is needed.

    `problem` and `options` are those of `load_fit`.
    """

    def __init__(
        self,
        source: Optimum | dict[str, Any],
        problem: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._source, self._given = source, (problem, options or {})
        self.profiles: dict[str, Profile] = {}
        self.posterior: Posterior | None = None

    @cached_property
    def optimum(self) -> Optimum:
        source = self._source
        return source if isinstance(source, Optimum) else optimum_from(source, *self._given)

    @cached_property
    def traceable(self) -> Misfit:
        """It has the fallback for bad pivots, as under a transform nobody can try again."""
        return Misfit(self.optimum.study, self.optimum.objective.misfit.plans, True)

    @property
    def recipe(self) -> dict[str, Any]:
        return recipe_of(self._source) if isinstance(self._source, Optimum) else self._source

    def keep(self, result: Profile | Posterior) -> None:
        if isinstance(result, Profile):
            self.profiles[result.name] = result
        else:
            self.posterior = result

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled programs cannot be pickled."""
        return Sequel, (self.recipe,), {"profiles": self.profiles, "posterior": self.posterior}
