"""The problem files in `inputs/checked`, solved with default options.

A comment in each states an output at the end of the run, or its derivative by a parameter,
to 1% unless it gives a tolerance.
"""

import re
from pathlib import Path

import jax
import pytest
from boxes import quietly

import jaxpdae

CLAIM = re.compile(
    r"^# right: (?:d (\w+)/d )?(\w+) = (\S+)(?: within (\S+)%| \+- (\S+))?", re.MULTILINE
)
FILES = sorted((Path(__file__).parent / "inputs/checked").glob("*.toml"))


def slope(problem, of, by):
    return jax.grad(lambda p: jaxpdae.solve(problem, {by: p})[of][-1])(problem.parameters[by])


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_stated_values(path):
    problem = jaxpdae.load(path)
    claims, run = CLAIM.findall(path.read_text()), quietly(problem)
    assert claims
    for of, name, right, percent, margin in claims:
        allowed = float(margin) if margin else abs(float(right)) * float(percent or 1) / 100
        found = slope(problem, of, name) if of else run[name][-1]
        assert found == pytest.approx(float(right), rel=0, abs=allowed), name
