"""The built-in models with scalars and outputs, each against an answer found in another way."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf

import jaxpdae

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jaxpdae.AccuracyWarning")]


def test_chromatography_has_the_moments_of_the_linear_theory():
    problem = jaxpdae.load("chromatography")
    assert jaxpdae.solve(problem)["collected"][-1] == pytest.approx(1e-3 * 5 * 10, rel=1e-4)
    run = jaxpdae.solve(problem, {"b": 0.0})
    weights = np.asarray(run["outlet"] / run["outlet"].sum())
    peclet = 200
    dispersion = 200**2 * (2 / peclet - 2 * (1 - np.exp(-peclet)) / peclet**2)
    kinetics, injection = 2 * 100 * 0.5 * 2 / 0.5, 10**2 / 12
    assert weights @ run.t == pytest.approx(205, rel=1e-4)
    assert weights @ (run.t - 205) ** 2 == pytest.approx(
        dispersion + kinetics + injection, rel=2e-3
    )


def test_battery_follows_the_series_for_a_sphere():
    problem = jaxpdae.load("battery")
    run, table = jaxpdae.solve(problem), problem.parameters["U"]
    tops = np.pi * (np.arange(1, 200) + 0.5)
    roots = np.array([brentq(lambda a: np.sin(a) - a * np.cos(a), top - 1, top) for top in tops])

    def rise(t):
        time = 1e-14 * t / 25e-12
        series = 3 * time + 0.2 - 2 * (np.exp(-np.outer(time, roots**2)) / roots**2).sum(axis=1)
        return np.where(t > 0, 2.5 / 96485.33 * 5e-6 / 1e-14 / 50000 * series, 0)

    surface = 0.2 + rise(run.t) - rise(np.maximum(run.t - 1800, 0))
    current = 2.5 * (run.t <= 1800) / (8 * np.sqrt(surface * (1 - surface)))
    voltage = np.interp(surface, table.points, table.values) - 2 * 0.025693 * np.arcsinh(current)
    np.testing.assert_allclose(run["V"], voltage, atol=2e-5)
    assert run["charge"][-1] == pytest.approx(0.2 + 3 * 2.5 * 1800 / (96485.33 * 0.25), rel=1e-6)


def test_voltammogram_has_the_peak_of_randles_and_sevcik():
    run = jaxpdae.solve(jaxpdae.load("voltammogram"))
    peak = np.argmax(run["current"])
    assert run["current"][peak] == pytest.approx(0.4463 * 96485.33 * 3.892e-9**0.5, rel=5e-4)
    assert run["E"][peak] == pytest.approx(-0.0285, abs=1e-3)


def test_stefan_follows_neumann():
    run = jaxpdae.solve(jaxpdae.load("stefan"))
    lam = brentq(lambda a: np.pi**0.5 * a * np.exp(a**2) * erf(a) - 4186 * 40 / 334000, 0.1, 1)
    front = np.sqrt(1e-8 + 4 * lam**2 * 0.6 / 4186e3 * run.t)
    np.testing.assert_allclose(run["s"], front, rtol=1e-4)
    np.testing.assert_allclose(run["T"][-1], 40 * (1 - erf(lam * run.x) / erf(lam)), atol=1e-3)
