"""What is settled before a run, in the same way for any number of axes."""

import pytest
from boxes import plate
from problems import heat, make

from jaxpdae import AccuracyWarning, ProblemError, solve


@pytest.mark.parametrize(
    ("problem", "grid"), [(heat, 40_000_000), (plate, 40_000)], ids=["line", "box"]
)
def test_a_run_that_cannot_fit_is_refused(problem, grid, monkeypatch):
    monkeypatch.setattr("jaxpdae._runs.memory.free_memory", lambda device: 2**34)
    with pytest.raises(ProblemError, match=r"needs about .* GiB of memory, but 16.0 GiB are free"):
        solve(problem(), grid=grid, times=2)


@pytest.mark.parametrize(
    ("nodes", "words"),
    [
        (3, "whole number of intervals from 4"),
        ([0, 0.5, 1], "at least 5 nodes"),
        ([0, 0.4, 0.3, 0.8, 1], r"node 2 \([xy] = 0.3\) does not increase"),
        ([0, 0.2, 0.4, 0.6, 0.8], "Include both ends"),
    ],
)
def test_each_axis_checks_its_nodes(nodes, words):
    for problem, grid in ((heat(), nodes), (plate(), (8, nodes))):
        with pytest.raises(ProblemError, match=words):
            solve(problem, grid=grid)


def test_fixed_steps_in_a_box_that_miss_the_data_are_reported():
    problem = plate(
        "dt(T) = lap(T) + q*x*y*exp(-((t - 0.33)/w)^2)", end=1, parameters={"q": 1.0, "w": 1e-3}
    )
    with pytest.warns(AccuracyWarning, match=r"t = 0\.3.* fixed step"):
        solve(problem, grid=16, dt=0.1, times=2)
    broad = solve(problem, {"w": 1.0}, grid=16, dt=0.1, times=2)
    assert not any("fixed step" in text for text in broad.warnings)
    with pytest.raises(ProblemError, match="the same fields, scalars, axes"):
        solve(make("T", ["dt(T) = -T"], initial={"T": 1}), initial=broad, times=[2.0])
