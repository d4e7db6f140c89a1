"""The paper's matrices and derivative arrays at one point, as an `Analysis` returns them."""

from dataclasses import dataclass

import numpy as np

from .._errors import ProblemError


@dataclass(frozen=True)
class Linearisation:
    """The equations at one point, linearised as A v_t + B v_xx + C v_x + (D + C1) v.

    D is the part that is left where u_x = 0, and C1 = C1[u_x] the rest.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    C1: np.ndarray
    C1_t: np.ndarray  # C1[u_tx]

    @property
    def M(self) -> np.ndarray:
        """M[u, u_x] as the coefficients of (1, d/dx, d^2/dx^2): shape (3, n, n)."""
        return np.stack([self.D + self.C1, self.C, self.B])

    def derivative_array(self, order: int) -> np.ndarray:
        """Return the operator on (u_t, u_tt, ...) after 1 or 2 time differentiations.

        The shape is (3, (order + 1) n, (order + 1) n), by powers of d/dx as for `M`. The corner
        block of order 2 is the paper's 2 C1[u_tx]: applied to u_t it gives all quadratic terms.
        """
        if order not in (1, 2):
            raise ProblemError(f"derivative_array: order must be 1 or 2, not {order!r}.")
        size = order + 1
        array = np.stack([np.kron(np.eye(size, k=-1), part) for part in self.M])
        array[0] += np.kron(np.eye(size), self.A) + np.kron(np.eye(size, k=-2), 2 * self.C1_t)
        return array
