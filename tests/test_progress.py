"""Progress bars and Ctrl-C."""

import numpy as np
import pytest
from problems import heat

import jaxpdae


def test_a_long_run_reports_and_can_be_interrupted(monkeypatch):
    monkeypatch.setattr("jaxpdae._runs.planning.WORK_A_SLICE", 1)
    problem, shares = heat(name="sliced"), []
    jaxpdae.solve(problem, grid=8, times=2, progress=shares.append)
    assert len(shares) > 2 and np.all(np.diff(shares) >= 0) and 0 <= shares[0] < shares[-1] < 1

    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxpdae.solve(problem, grid=8, times=2, progress=interrupt)
    assert jaxpdae.solve(problem, grid=8, times=2).ok


def interrupted(problem, after, **options):
    def interrupt(share):
        if share > after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxpdae.solve(problem, progress=interrupt, **options)
    return caught.value.solution


@pytest.fixture(scope="module")
def bath():
    """It has a scalar and an output, which a run keeps among its fields until it is shown."""
    return jaxpdae.Problem.from_equations(
        fields=["u"],
        scalars=["lost"],
        equations=["dt(u) = dxx(u)", "dt(lost) = -at(dx(u), 1)"],
        boundary={"left": ["dx(u) = 0"], "right": ["u = 0"]},
        domain={"x": [0, 1], "t": [0, 1]},
        initial={"u": "cos(pi*x/2)", "lost": 0},
        outputs={"left": "integral(u)"},
    )


@pytest.mark.parametrize("frames", [11, 301])  # on one page, and on several
def test_an_interrupted_line_keeps_its_frames_and_goes_on(bath, frames, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxpdae._runs.planning.WORK_A_SLICE", 1)
    interrupted(bath, 0.45, grid=32, times=frames).save(tmp_path / "part.npz")
    part = jaxpdae.load_solution(tmp_path / "part.npz")
    assert 0.45 < part.t_end < 1 and not part.ok and part.u.shape == (frames, 33, 1)
    reached, decay = part.t <= part.t_end, np.exp(-(np.pi**2) / 4 * part.t)
    assert np.isnan(part.u[~reached]).all() and np.isnan(part["left"][~reached]).all()
    np.testing.assert_allclose(part["u"][reached, 0], decay[reached], atol=3e-4)
    np.testing.assert_allclose(part["lost"][reached], 2 / np.pi * (1 - decay[reached]), atol=1e-3)
    if frames == 11:
        rest, whole = (jaxpdae.solve(bath, grid=32, times=11, initial=at) for at in (part, None))
        np.testing.assert_allclose(rest.u_end, whole.u_end, atol=1e-6)
        np.testing.assert_allclose(rest["lost"][-1], whole["lost"][-1], atol=1e-6)


def test_an_interrupted_search_for_tol_says_that_it_is_a_trial():
    part = interrupted(heat(), 0.1, times=2, tol=1e-4)
    assert 0 < part.t_end < part.t[-1] and "interrupted search for tol" in part.warnings[0]


def test_a_bar_goes_to_standard_error_and_only_if_wanted(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")  # which makes rich draw as on a terminal
    monkeypatch.setenv("TERM", "xterm")
    problem = heat()
    for wanted in (None, True):
        jaxpdae.sweep(problem, {"k": [1.0, 2.0]}, grid=8, times=2, progress=wanted)
        out, err = capsys.readouterr()
        assert not out and ("100%" in err and "members/s" in err) == bool(wanted)
