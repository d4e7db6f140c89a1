"""Standard errors from the Jacobian, and reasons to distrust them."""

from typing import NamedTuple

import numpy as np

from .._errors import quoted


class Uncertainty(NamedTuple):
    stderr: np.ndarray
    correlation: np.ndarray
    pseudoinverse: np.ndarray  # of the Jacobian
    warnings: list[str]


def uncertainty(
    jacobian: np.ndarray, residuals: np.ndarray, weighted: bool, labels: list[str], noise: float
) -> Uncertainty:
    """`noise` is the Jacobian's relative error, below which a singular value counts as zero."""
    rows, columns = jacobian.shape
    size = np.linalg.norm(jacobian, axis=0)
    size = np.where(size > 0, size, 1.0)
    padded = np.vstack([jacobian / size, np.zeros((max(0, columns - rows), columns))])
    left, values, right = np.linalg.svd(padded, full_matrices=False)
    kept = values > noise * max(values[0], 1e-300)
    root = right[kept].T / values[kept]
    spare, squares = rows - int(kept.sum()), float(residuals @ residuals)
    variance = 1.0 if weighted else squares / spare if spare > 0 else np.inf
    spread = np.linalg.norm(root, axis=1)
    lost = np.linalg.norm(right[~kept], axis=0) > 1e-2
    with np.errstate(invalid="ignore", divide="ignore"):
        stderr = np.where(lost, np.inf, spread / size * variance**0.5)
        correlation = np.where(
            lost[:, None] | lost[None], np.nan, root @ root.T / np.outer(spread, spread)
        )

    warnings, names = [], np.array(labels)
    tied = lost | (np.abs(np.nan_to_num(correlation - np.eye(columns))) > 0.999).any(axis=1)
    if tied.sum() == 1:
        warnings.append(
            f"the data do not determine {quoted(names[tied])}. Fix it, or measure more."
        )
    elif tied.any():
        warnings.append(
            f"{quoted(names[tied][:8])} cannot be told apart by these data: only a combination "
            "of them is determined. Fix one, or measure something else."
        )
    if weighted and spare > 0 and squares > spare + 6 * (2 * spare) ** 0.5:
        warnings.append(
            f"the residuals are {(squares / spare) ** 0.5:.3g} times the stated standard "
            "deviations, so the standard errors are too small. Check the model and the sigmas."
        )
    return Uncertainty(stderr, correlation, root / size[:, None] @ left[:rows, kept].T, warnings)
