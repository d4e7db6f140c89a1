"""The built-in models with regions or inner axes, with their own options, against known values."""

from types import SimpleNamespace

import numpy as np
import pytest
from boxes import quietly
from scipy.optimize import brentq
from scipy.special import erf, erfc, iv, kv

import jaxpdae

pytestmark = pytest.mark.slow

DISCHARGES = {
    5.0: (
        [0, 10, 60, 300, 600, 1200, 1800, 2400, 3000, 3300, 3500],
        [4.0372, 3.9898, 3.9439, 3.8975, 3.8146, 3.6616, 3.5118, 3.3930, 3.2254, 3.0005, 2.6986],
        3555.2,
    ),
    10.0: (
        [0, 10, 60, 150, 300, 600, 900, 1200, 1500, 1600, 1680],
        [3.9644, 3.8841, 3.8190, 3.7261, 3.6273, 3.4325, 3.3026, 3.1572, 2.9430, 2.7841, 2.5934],
        1703.0,
    ),
}
"""By current: times, voltages, and the time to 2.5 V. They are PyBaMM 26.12's, extrapolated from
40, 80 and 160 cells in each electrode."""


def model(name):
    problem = jaxpdae.load(name)
    return problem, SimpleNamespace(**problem.parameters)


def test_the_cell_agrees_with_pybamm_and_reaches_its_cut_off():
    cell = jaxpdae.load("dfn")
    for current, (times, voltages, end) in DISCHARGES.items():
        run = jaxpdae.solve(cell, {"I": current}, times=[*times, 4000])
        np.testing.assert_allclose(run["V"][:-1], voltages, atol=1e-3)
        assert run.t_end == pytest.approx(end, abs=0.5) and not run.warnings
    currents = np.array([0.05, 1, 15, 25, 50])
    runs = [quietly(cell, {"I": current}) for current in currents]
    assert all(run.status == jaxpdae.Status.EVENT for run in runs)
    hours = currents * [run.t_end for run in runs] / 3600
    assert np.all(np.diff(hours) < 0) and hours[0] == pytest.approx(5.1, abs=0.05)


def test_the_column_has_the_moments_of_kubin_and_kucera():
    column, p = model("general-rate")
    feed = 1e-4
    run = jaxpdae.solve(column, {"feed": feed})
    share = np.asarray(run["outlet"]) / np.sum(run["outlet"])
    mean = share @ run.t
    bound = (1 - p.ep) * p.ka * p.qmax / p.kd
    held, peclet = p.ep + bound, p.v * p.L / p.Dax
    spread = p.Dax / p.v**2 * (1 + p.F * held) ** 2 * (1 - 1 / peclet) + p.F * bound / p.kd
    spread += p.F * held**2 * (p.R / (3 * p.kf) + p.R**2 / (15 * p.ep * p.Dp))
    assert mean == pytest.approx(p.L / p.v * (1 + p.F * held) + p.injection / 2, rel=1e-3)
    variance = 2 * p.L / p.v * spread + p.injection**2 / 12
    assert share @ (run.t - mean) ** 2 == pytest.approx(variance, rel=1e-2)
    assert run["collected"][-1] == pytest.approx(p.v * feed * p.injection, rel=1e-4)


def test_the_front_between_water_and_ice_is_neumanns():
    ice, p = model("two-phase-stefan")
    water, ratio = p.kw / (p.rho * p.cw), np.sqrt(p.kw * p.ci / (p.ki * p.cw))

    def balance(lam):
        arriving = p.kw * p.wall * np.exp(-(lam**2)) / erf(lam)
        leaving = -p.ki * p.cold * ratio * np.exp(-((lam * ratio) ** 2)) / erfc(lam * ratio)
        return arriving - leaving - p.rho * p.latent * lam * water * np.sqrt(np.pi)

    run, lam = jaxpdae.solve(ice), brentq(balance, 0.01, 2)
    np.testing.assert_allclose(run["s"], 2 * lam * np.sqrt(water * run.t), rtol=1e-3, atol=1e-12)


def test_the_bone_tends_to_its_periodic_state():
    bone, p = model("double-porosity")
    m = np.sqrt(1j * p.omega * p.Sl / p.kl)
    a, b = m * p.canal, m * p.cement
    at_canal = iv(0, a) * kv(1, b) + kv(0, a) * iv(1, b)
    mean = 2 * a * (kv(1, a) * iv(1, b) - iv(1, a) * kv(1, b)) / ((b**2 - a**2) * at_canal)
    storage = p.Sv + p.Sl * mean
    undrained = p.stress * (p.Sv * p.Bv + p.Sl * p.Bl * mean) / storage
    vascular = undrained * (1 - 1 / np.cosh(p.L * np.sqrt(1j * p.omega * storage / p.kv)))
    lacunar = p.Bl * p.stress + (vascular - p.Bl * p.stress) / (b * at_canal)
    run = jaxpdae.solve(bone)
    late = run.t > 3
    for name, amplitude in (("vascular", vascular), ("lacunar", lacunar)):
        exact = np.imag(amplitude * np.exp(1j * p.omega * run.t[late]))
        np.testing.assert_allclose(run[name][late], exact, atol=2e-3 * abs(amplitude))
