"""Three tiny problems with regions, and their exact solutions. Tests share their runs."""

import tomllib
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import jaxpdae
from jaxpdae._problem.problem import from_keys

STORED = Path(__file__).with_name("stored")
GRIDS = {"wall": 12, "front": 12, "bed": {"x": 6, "inner": 5}}


@cache
def problem(name):
    return jaxpdae.load(STORED / f"format-3-{name}.toml")


def edited(name, old, new):
    assert old in problem(name).text
    return from_keys(tomllib.loads(problem(name).text.replace(old, new)), name)


def options(name):
    return {"grid": GRIDS[name], "times": 5}


@cache
def run(name, **params):
    with warnings.catch_warnings(action="ignore", category=jaxpdae.AccuracyWarning):
        return jaxpdae.solve(problem(name), params, **options(name))


def wall_profile(x, conductivity=0.25):
    return np.where(x <= 1, x, 1 + (x - 1) / conductivity)


def assert_exact(name, solution):
    t, x = solution.t[:, None], solution.x
    if name == "wall":
        wanted = {"T": wall_profile(x) + t, "m": np.where(x >= 1, wall_profile(x), np.nan) + 0 * t}
    elif name == "front":
        wanted = {"u": x, "w": np.where(np.arange(x.shape[1]) <= x.shape[1] // 2, 2 * x, np.nan)}
    else:
        of_x = np.where(x >= 1, x, np.nan)
        wanted = {"q": (of_x + 6 * t)[..., None] + solution.r("q") ** 2}
    atol = 0.02 if name == "front" else 1e-5  # Nodes that move make an error on so coarse a grid.
    for key, values in wanted.items():
        np.testing.assert_allclose(solution[key], values, atol=atol, err_msg=key)
