"""The linearised covariance of the unknowns, and reasons to distrust it."""

from typing import NamedTuple

import numpy as np

from .._errors import quoted
from .conflict import over_the_noise

_SHARE_OF_NULL_SPACE = 1e-2
"""An unknown is undetermined if it has this share in a direction that the data do not see."""

_TORN = 1.5
"""A standard error that the noise's own error raises by this factor is no longer a good summary."""


class Uncertainty(NamedTuple):
    """Everything is by z. A column of a root or of `unseen` is a direction among the unknowns."""

    root: np.ndarray  # times its transpose, the covariance of what is determined
    at_known_noise: np.ndarray  # the same, if the estimate of the noise were exact
    unseen: np.ndarray  # along these the residuals do not change
    lost: np.ndarray  # which unknowns take part in those
    idle: np.ndarray  # which have no effect at all
    lengths: np.ndarray  # of the Jacobian's columns
    pseudoinverse: np.ndarray  # of the Jacobian
    spare: float  # the degrees of freedom: the measurements, less the unknowns that they settle
    inflation: float  # the noise over the objective's scale, or 1 if the data state their noise

    @property
    def stderr(self) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            spread = np.linalg.norm(self.root * self.lengths[:, None], axis=1) / self.lengths
        return np.where(self.lost | np.isinf(self.inflation), np.inf, spread)

    @property
    def correlation(self) -> np.ndarray:
        root = self.root * self.lengths[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            unit = root / np.linalg.norm(root, axis=1, keepdims=True)
        return np.where(self.lost[:, None] | self.lost[None], np.nan, unit @ unit.T)

    def stderr_of(self, jacobian: np.ndarray) -> np.ndarray:
        """Return the standard errors of some values of one kind, from their Jacobian by z."""
        largest = np.nan_to_num(np.linalg.norm(jacobian / self.lengths, axis=1)).max(initial=0)
        unseen = np.linalg.norm(jacobian @ self.unseen, axis=1) > _SHARE_OF_NULL_SPACE**2 * largest
        unseen |= (np.abs(jacobian[:, self.idle]) > 0).any(axis=1) | np.isinf(self.inflation)
        return np.where(unseen, np.inf, np.linalg.norm(jacobian @ self.root, axis=1))


def uncertainty(
    jacobian: np.ndarray, count: int, scatter: float | None, resolution: float
) -> Uncertainty:
    """Factor the Jacobian of an objective's rows.

    Args:
        count: of the measurements, whose rows come before the priors'.
        scatter: that of their rows, if it is to stand in for the noise.
        resolution: the Jacobian's relative error, below which a singular value counts as zero.
    """
    rows, columns = jacobian.shape
    lengths = np.linalg.norm(jacobian, axis=0)
    idle = lengths < 1e-150  # whose square would underflow
    lengths = np.where(idle, 1.0, lengths)
    padded = np.vstack([jacobian / lengths, np.zeros((max(0, columns - rows), columns))])
    left, values, right = np.linalg.svd(padded, full_matrices=False)
    kept = values > resolution * max(values[0], 1.0)
    root = right[kept].T / values[kept] / lengths[:, None]
    found = Uncertainty(
        root,
        root,
        right[~kept].T / lengths[:, None],
        np.linalg.norm(right[~kept], axis=0) > _SHARE_OF_NULL_SPACE,
        idle,
        lengths,
        root @ left[:rows, kept].T,
        round(count - float(np.sum(left[:count, kept] ** 2)), 6),
        1.0,
    )
    if scatter is None:
        return found
    if found.spare < 0.5:
        return found._replace(inflation=np.inf)
    inflation = scatter * (count / found.spare) ** 0.5
    again = _at_noise(jacobian, count, inflation, resolution)
    return again._replace(pseudoinverse=found.pseudoinverse, spare=found.spare, inflation=inflation)


def _at_noise(jacobian: np.ndarray, count: int, noise: float, resolution: float) -> Uncertainty:
    weighted = np.vstack([jacobian[:count] / noise, jacobian[count:]])
    return uncertainty(weighted, count, None, resolution)


def with_conflict(
    found: Uncertainty,
    jacobian: np.ndarray,
    rows: np.ndarray,
    count: int,
    power: float,
    is_held: np.ndarray,
    resolution: float,
) -> Uncertainty:
    """Add what the error of an estimated noise does to a fit with priors; see `conflict.py`.

    The unknowns that a bound holds, by `is_held`, do not move with the noise.
    """
    free = uncertainty(np.where(is_held, 0, jacobian), count, None, resolution).root
    noise, spread = over_the_noise(jacobian @ free, rows, count, power)
    # Where the unknowns can nearly match every measurement, the posterior reaches to no noise.
    typical = _at_noise(jacobian, count, max(noise, found.inflation), resolution)
    return found._replace(root=np.hstack([typical.root, free @ spread]))


def conflicts(found: Uncertainty, labels: list[str]) -> list[str]:
    """Warn of unknowns that owe most of their variance to the noise's error."""
    known = found._replace(root=found.at_known_noise).stderr
    if not len(torn := np.array(labels)[found.stderr > _TORN * known]):
        return []
    return [
        f"the priors and the data disagree about {quoted(torn[:8])}, and the estimate of the noise "
        "decides between them, so the posterior is lopsided or has two peaks. Check the priors, "
        "give `_sigma` columns, or use `sample`."
    ]


def ties(found: Uncertainty, labels: list[str]) -> list[str]:
    """Warn of unknowns that the data do not determine, alone or apart from each other."""
    others = np.nan_to_num(found.correlation - np.eye(len(labels)))
    tied = np.array(labels)[found.lost | (np.abs(others) > 0.999).any(axis=1)]
    if len(tied) == 1 or (len(tied) and len(tied) == found.idle.sum()):
        return [f"the data do not determine {quoted(tied[:8])}. Fix it, or measure more."]
    if len(tied):
        return [
            f"{quoted(tied[:8])} cannot be told apart by these data: only a combination "
            "of them is determined. Fix one, or measure something else."
        ]
    return []
