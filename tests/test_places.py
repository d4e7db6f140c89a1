"""The places that `at`, `integral` and `mean` read must lie in the domain."""

import jax
import numpy as np
import pytest
from boxes import plate
from problems import heat

from jaxpdae import ProblemError, solve
from jaxpdae._mesh.nodes import is_within


def test_the_place_of_an_event_is_checked():
    with pytest.raises(ProblemError, match=r"at\(u, 2\): x = 2 is outside the domain"):
        solve(heat(), event="at(u, 2) - 0.5")
    with pytest.raises(ProblemError, match="y = 3 is outside the domain"):
        solve(plate(), event="at(T, 0.5, 3) - 0.5")


def test_a_traced_place_outside_a_box_reads_nan():
    outputs = {"value": "at(T, a, 0.5)", "part": "integral(T, 0, a, 0, 1)"}
    problem = plate(boundary={"all": ["T = x"]}, start="x", parameters={"a": 0.5}, outputs=outputs)

    @jax.jit
    def read(a):
        run = solve(problem, {"a": a}, grid=4, times=2)
        return run["value"][-1], run["part"][-1]

    np.testing.assert_allclose([read(0.5), read(1.0)], [[0.5, 0.125], [1, 0.5]], rtol=1e-9)
    assert np.isnan(read(1.5)).all()


def test_an_end_far_from_zero_lies_within_in_single_precision():
    with jax.enable_x64(False):
        assert is_within(float(np.float32(1.1)), (1, 1.1)) and not is_within(1.10001, (1, 1.1))
