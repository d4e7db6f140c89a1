"""Elastic solids: slender ones do not lock, and stresses hold up to the corners."""

import numpy as np
import pytest
from boxes import quietly

from jaxpdae import Problem, solve

pytestmark = pytest.mark.slow

E, LENGTH, DEPTH = 2e11, 1.0, 0.05
STIFFNESS = E * DEPTH**3 / 12
FREE = ["sy = 0", "sxy = 0"]


def beam(along, across, inertia="0", domain=None, **more):
    """A strip in plane stress, with these names for its displacements."""
    return Problem.from_equations(
        fields=[across, along],
        equations=[
            f"{inertia.format(along)} = dx(sx) + dy(sxy)",
            f"{inertia.format(across)} = dx(sxy) + dy(sy)",
        ],
        parameters={"E": E, "nu": 0.3},
        definitions={
            "sx": f"E/(1 - nu^2)*(dx({along}) + nu*dy({across}))",
            "sy": f"E/(1 - nu^2)*(dy({across}) + nu*dx({along}))",
            "sxy": f"E/2/(1 + nu)*(dy({along}) + dx({across}))",
        },
        domain={"x": [0, LENGTH], "y": [0, DEPTH]} | (domain or {}),
        **more,
    )


@pytest.mark.parametrize("along", ["u", "w"])
def test_a_slender_cantilever_bends_as_a_beam_does(along):
    ends = {"left": [f"{along} = 0", "v = 0"], "right": ["sx = 0", "sxy = -1e4"], "all": FREE}
    run = solve(beam(along, "v", boundary=ends, outputs={"s": "at(sx, 0.5, 0.05)"}), grid=(32, 24))
    force = 1e4 * DEPTH
    np.testing.assert_allclose(run["v"][0, -1], -force * LENGTH**3 / 3 / STIFFNESS, rtol=0.01)
    assert run["s"][0] == pytest.approx(6 * force * LENGTH / 2 / DEPTH**2, rel=0.01)


def test_it_vibrates_as_a_beam_does():
    omega = np.pi**2 * np.sqrt(STIFFNESS / (7800 * DEPTH))
    problem = beam(
        "u",
        "v",
        "7800*dtt({})",
        {"t": [0, np.pi / 2 / omega]},
        boundary={"left": ["v = 0", "sx = 0"], "right": ["v = 0", "sx = 0"], "all": FREE},
        initial={"v": "sin(pi*x)", "u": "-pi*(y - 0.025)*cos(pi*x)", "dt(u)": 0, "dt(v)": 0},
        outputs={"speed": "mean(dt(v))"},
    )
    run = quietly(problem, grid=(24, 12), times=2, method="radau", dt=np.pi / 20 / omega)
    assert abs(run["v"][-1, 12, 6]) < 0.02
    assert run["speed"][-1] == pytest.approx(-2 / np.pi * omega, rel=0.02)


def test_a_rod_in_a_cylinder_stretches_and_narrows():
    problem = Problem.from_equations(
        fields=["a", "r"],
        equations=["dx(srr) + dy(srz) + (srr - stt)/x = 0", "div(srz) + dy(szz) = 0"],
        definitions={
            "swell": "dx(r) + r/x + dy(a)",
            "srr": "swell + 2*dx(r)",
            "stt": "swell + 2*r/x",
            "szz": "swell + 2*dy(a)",
            "srz": "dy(r) + dx(a)",
        },
        domain={"x": [0, 1], "y": [0, 3], "geometry": "cylinder"},
        boundary={
            "top": ["szz = 2.5", "srz = 0"],
            "right": ["srr = 0", "srz = 0"],
            "bottom": ["a = 0", "srz = 0"],
        },
    )
    run = solve(problem, grid=8)  # Young's modulus is 2.5, and Poisson's ratio a quarter.
    np.testing.assert_allclose(run["a"][0], np.tile(run.y, (9, 1)), atol=1e-7)
    np.testing.assert_allclose(run["r"][0].T, np.tile(-run.x / 4, (9, 1)), atol=1e-7)
