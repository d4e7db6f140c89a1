"""Reading saved fits."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError, unknown
from .._files.solutions import check_version, decoded, reading_saved
from .._output.records import RECORDS, read_record
from .posterior import Posterior
from .profile import Profile
from .recipe import like_parameter, problems_for
from .result import FIT_FORMAT, Fit
from .sequel import Sequel


def load_fit(path: str | os.PathLike[str], problem: Any = None, **options: Any) -> Fit:
    """Read what `Fit.save` has written, with its profiles and posterior.

    The file holds the data, and the problem if that can be written as a problem file. So the fit
    can go on to `profile`, `sample` and `predict`.

    Args:
        problem: needed for those only if it holds Python objects; or a list with each experiment's.
            With it, a fitted network comes back as a network, and not as a list of its arrays.
        options: likewise, an `event` that is or holds a function, or the solution `initial`.
    """
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in RECORDS:
        raise ProblemError(f"{path!s:.200}: a fit is kept in a .nc or .npz file.")
    for name in (name for name in options if name not in ("event", "initial")):
        raise ProblemError(f"load_fit: {unknown('option', name, ('event', 'initial'))}")
    with reading_saved("fit", path):
        record = read_record(Path(path), "fit", decoded)
        check_version(record["format_version"], FIT_FORMAT, path)
        sequel = Sequel(record["recipe"], problem, options)
        for profile in record["profiles"]:
            sequel.keep(Profile(**profile))
        if posterior := record["posterior"]:
            places = {name: np.asarray(at) for name, at in posterior["_places"].items()}
            sequel.keep(Posterior(**posterior | {"_places": places}))
        fields = record["fields"]
        main, *own = problems_for(record["recipe"], problem)
        for key in ("params", "stderr", "grid_shift"):
            fields[key] = _structured(fields[key], main)
        for start in fields["starts"]:
            start["params"] = _structured(start["params"], main)
        for key in ("experiments", "experiment_stderr"):
            fields[key] = list(map(_structured, fields[key], own))
        return Fit(**fields, _sequel=sequel)


def _structured(stored: Any, problem: Any) -> Any:
    """A file knows tables, dictionaries and lists. Other pytrees take the problem's structure."""
    if problem is None or stored is None:
        return stored
    if not isinstance(problem.parameters, dict):
        return like_parameter(problem, None, jax.tree.leaves(stored))
    return {n: like_parameter(problem, n, jax.tree.leaves(value)) for n, value in stored.items()}
