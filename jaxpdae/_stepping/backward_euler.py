"""The equations of one implicit Euler step from `held`, for Newton's method."""

from typing import Any

from jax import Array

from .._semidiscrete import Data, Equations, Matrix, shifted_jacobian

_PACE = "1/step"


def with_pace(data: Data, pace: Any) -> Data:
    """Set one over the step. With zero, the equations are those of a steady state."""
    return data._replace(mesh=data.mesh | {_PACE: pace})


class BackwardEuler:
    """With `sees_held`, the rows are shown the state that the step starts from."""

    def __init__(self, rows: Equations, sees_held: bool = False) -> None:
        self.rows, self.factored, self.sees_held = rows, rows.factored, sees_held

    def _at(self, data: Data, t: Any, u: Array, held: Any) -> tuple[Any, ...]:
        return data, t, u, (u - held) * data.mesh[_PACE], held if self.sees_held else None

    def residual(self, data: Data, t: Any, u: Array, ut: Any = None, held: Any = None) -> Array:
        return self.rows.residual(*self._at(data, t, u, held))

    def jacobian(
        self, by: str, data: Data, t: Any, u: Array, ut: Any = None, held: Any = None
    ) -> Matrix:
        return shifted_jacobian(self.rows, data.mesh[_PACE], *self._at(data, t, u, held))
