"""The problem files in `inputs/checked`, solved with default options.

A comment in each states an output at the end of the run, to 1% unless it gives a tolerance.
"""

import re
from pathlib import Path

import pytest
from boxes import quietly

import jaxpdae

CLAIM = re.compile(r"^# right: (\w+) = (\S+)(?: within (\S+)%| \+- (\S+))?", re.MULTILINE)
FILES = sorted((Path(__file__).parent / "inputs/checked").glob("*.toml"))


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_stated_values(path):
    claims, run = CLAIM.findall(path.read_text()), quietly(jaxpdae.load(path))
    assert claims
    for name, right, percent, margin in claims:
        allowed = float(margin) if margin else abs(float(right)) * float(percent or 1) / 100
        assert run[name][-1] == pytest.approx(float(right), rel=0, abs=allowed), name
