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


def test_a_bar_goes_to_standard_error_and_only_if_wanted(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")  # which makes rich draw as on a terminal
    monkeypatch.setenv("TERM", "xterm")
    problem = heat()
    for wanted in (None, True):
        jaxpdae.sweep(problem, {"k": [1.0, 2.0]}, grid=8, times=2, progress=wanted)
        out, err = capsys.readouterr()
        assert not out and ("100%" in err and "members/s" in err) == bool(wanted)
