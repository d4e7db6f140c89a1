"""How the estimates move with the noise, where that is estimated and there are priors.

The noise decides how the data weigh against the priors. If the two disagree, a larger noise moves
the estimates towards the priors, so its error adds to theirs:

    covariance = covariance at a typical noise + covariance of the estimates over the noise.

For many measurements that is the inverse curvature of the posterior with the noise integrated out.
For few the curvature misses a long tail towards the priors. So we integrate over the noise, in the
linearised model, where all else has a closed form.
"""

import numpy as np

_FARTHEST = np.log(1e3)
"""The noise is followed this far from its estimate, in its logarithm."""

_NODES = 1001

_TAIL = 1e-3
"""The probability at each end that is left out. The linearised model says little about so far a
place, and its distance would outweigh all the rest."""


def over_the_noise(
    basis: np.ndarray, rows: np.ndarray, count: int, power: float
) -> tuple[float, np.ndarray]:
    """Return the typical noise, and R such that R R^T is the covariance of the estimates over it.

    That noise is E[sigma^-2]^(-1/2), in units of the objective's scale. If the priors are wide, it
    gives Student's standard errors. R is for coordinates along the columns of `basis`.

    Args:
        basis: orthonormal columns, along which the unknowns can move the objective's `rows`.
        rows: the weighted residuals.
        count: of the measurements, whose rows come before the priors'.
        power: the likelihood has the factor noise^-power.
    """
    # The data's share of the curvature, in each of some directions.
    of_data, directions = np.linalg.eigh(basis[:count].T @ basis[:count])
    of_data, basis = np.clip(of_data, 0, 1), basis @ directions
    width = (2 * max(power, 1.0)) ** -0.5  # of the peak, near which the nodes are dense
    nodes = np.linspace(-1, 1, _NODES) * np.arcsinh(_FARTHEST / width)
    log_noise = width * np.sinh(nodes)
    weight = np.exp(-2 * log_noise)  # of the data

    slopes = np.outer(weight, rows[:count] @ basis[:count]) + rows[count:] @ basis[count:]
    curvatures = np.outer(weight, of_data) + (1 - of_data)
    moves = -slopes / curvatures
    # The least sum of squares for each noise, up to a constant.
    least = weight * (rows[:count] @ rows[:count]) + (slopes * moves).sum(axis=1)
    log_density = -power * log_noise - (least + np.log(curvatures).sum(axis=1)) / 2
    mass = np.exp(log_density - log_density.max()) * np.cosh(nodes)
    typical = float(np.average(weight, weights=mass)) ** -0.5
    below = np.clip(np.cumsum(mass) / mass.sum(), _TAIL, 1 - _TAIL)
    mass = np.diff(below, prepend=_TAIL) / (1 - 2 * _TAIL)
    deviations = np.sqrt(mass)[:, None] * (moves - mass @ moves)
    return typical, directions @ np.transpose(np.linalg.qr(deviations, mode="r"))
