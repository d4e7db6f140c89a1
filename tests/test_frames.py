"""Runs with more frames than a page holds, against exact solutions."""

import jax
import numpy as np
import pytest
from boxes import plate
from problems import compilations, make

import jaxpdae

# v stays far below the size that it borrows from u, so an adaptive run takes a second pass.
DECAY = make(
    "u v",
    ["dt(u) = -k*u", "dt(v) = 1e-9*u"],
    initial={"u": "1 + x", "v": "0"},
    parameters={"k": 1.0},
    outputs={"total": "integral(u)"},
)


@pytest.mark.parametrize("options", [{}, {"dt": 0.25}])
def test_any_number_of_frames_or_steps_shares_three_programs(options):
    with compilations() as first:
        jaxpdae.solve(DECAY, grid=4, **options)
    loops = [name for name in first if name in ("jit(_first)", "jit(_advance)", "jit(_finish)")]
    assert len(loops) == len(set(loops)) == 3
    for count in (2, 63, 64, 65, 128, 129, 1000):
        steps = {"dt": 1 / (4 + count % 7)} if options else {"max_steps": 100 + count}
        with compilations() as found:
            solution = jaxpdae.solve(DECAY, grid=4, times=count, **steps)
        assert found == []
        decayed = np.exp(-solution.t)
        u, v = np.moveaxis(np.asarray(solution.u) / (1 + solution.x[:, None]), 2, 0)
        assert np.abs(u - decayed[:, None]).max() < 1e-5
        assert np.abs(1e9 * v - (1 - decayed[:, None])).max() < 1e-5
        assert np.abs(solution["total"] - 1.5 * decayed).max() < 1e-5


def test_the_frames_do_not_change_the_steps():
    few, many = (jaxpdae.solve(DECAY, {"k": 30}, grid=4, times=n) for n in (11, 501))
    assert (few.stats["steps"], few.stats["rejected"]) == (
        many.stats["steps"],
        many.stats["rejected"],
    )
    np.testing.assert_allclose(many.u[::50], few.u, rtol=1e-9, atol=1e-20)


def test_frames_that_were_not_reached_hold_nothing_from_an_earlier_page():
    solution = jaxpdae.solve(DECAY, grid=4, times=401, event="1 - u/(1 + x) - 0.5")
    reached = solution.t <= np.log(2)
    assert np.isnan(solution.u[~reached]).all() and np.isnan(solution["total"][~reached]).all()
    np.testing.assert_allclose(solution["u"][reached, 0], np.exp(-solution.t[reached]), rtol=1e-5)


def test_a_doubt_is_found_among_many_frames():
    front = make("u", ["dt(u) + u*dx(u) = 1e-4*dxx(u)"], ["u = 0"], ["u = 0"], {"u": "sin(2*pi*x)"})
    with pytest.warns(jaxpdae.AccuracyWarning, match="front near x = 0.[45]"):
        jaxpdae.solve(front, grid=40, times=300)


def test_a_traced_run_looks_for_inflow_in_every_frame():
    """The flow turns round between two of the 64 frames that most checks look at."""
    equation = "dt(u) + (1 - a*exp(-((t - 0.508)/0.004)^2))*dx(u) = 0"
    problem = make("u", [equation], ["u = 0"], initial={"u": "x"}, parameters={"a": 0.0})
    status = jax.jit(lambda a: jaxpdae.solve(problem, {"a": a}, grid=10, times=1001).status)
    assert (status(0.5), status(2.0)) == (jaxpdae.Status.OK, jaxpdae.Status.INFLOW)


def test_a_box_compiles_its_steps_once_for_any_number_of_frames():
    problem = plate("dt(T) = -k*T", {"all": []}, start="1 + 0*x", end=1)
    with compilations() as first:
        jaxpdae.solve(problem, grid=4, times=2)
    assert [first.count(f"jit(_{name})") for name in ("first", "advance", "finish")] == [1, 1, 1]
    with compilations() as found:
        solution = jaxpdae.solve(problem, grid=4, times=200)
    assert "jit(_finish)" in found and not {"jit(_first)", "jit(_advance)"} & {*found}
    assert np.abs(solution["T"] - np.exp(-solution.t)[:, None, None]).max() < 1e-4
