"""Upwinding and the fitted flux, on a line and in a box, against exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from boxes import SQUARE, quietly

from jaxpdae import Problem, ProblemError, solve
from jaxpdae._box.general import GeneralSystem
from jaxpdae._box.grid import cells_along, slices_of
from jaxpdae._box.system import BoxSystem
from jaxpdae._mesh.nodes import make_axes
from jaxpdae._semidiscrete import Data

STEP = {"s": "(1 + tanh((x - 0.4007)/(2*w)))/2", "V": "8*s", "E": "8/w*s*(1 - s)"}


def carried(equation, boundary, domain=SQUARE, start=0, end=1, **more):
    return Problem.from_equations(
        fields=["c"],
        equations=[equation],
        boundary=boundary,
        domain=domain | {"t": [0, end]},
        initial={"c": start},
        **more,
    )


class Discrete:
    """The residual of one centred field, and the places of its slots."""

    def __init__(self, problem, grid, convection="auto"):
        nodes = make_axes(problem._form, grid)
        self.system = BoxSystem(problem._form, grid, [convection])
        self.general, self.inside = GeneralSystem(self.system), slices_of(self.system.inside[0])
        mesh = self.system.mesh(nodes) | self.general.mesh(nodes)
        self.data = Data(problem.parameters, jax.tree.map(jnp.asarray, mesh))
        axes = zip(nodes, self.system.grid.periodic, strict=True)
        cells = [cells_along(x, wraps, True) for x, wraps in axes]
        self.x, self.low, self.high = (np.ix_(*each) for each in zip(*cells, strict=True))
        self.compiled = jax.jit(self.general.residual)

    def residual(self, values, **params):
        shape, data = self.system.grid.shape, self.data._replace(params=self.data.params | params)
        state = np.broadcast_to(values, shape).reshape(1, -1)
        return np.asarray(self.compiled(data, 0.0, state)).reshape(shape)


@pytest.mark.parametrize("term", ["dy(V*c)", "V*dy(c)"])
def test_an_exponential_layer_at_a_closed_wall_is_at_rest_at_any_peclet_number(term):
    wall = ["V*c = 0.1*dy(c)"]
    boundary = {"all": ["dn(c) = 0"], "bottom": wall, "top": wall}
    box = Discrete(carried(f"dt(c) + {term} = 0.1*lap(c)", boundary, parameters={"V": 1.0}), (4, 8))
    for peclet in (0.03, 1.0, 2.0, -2.0, 25.0, -25.0):
        rate, low, high = 8 * peclet, box.low[1] - (peclet > 0), box.high[1] - (peclet > 0)
        means = np.exp(rate * low) * np.where(high > low, np.expm1(peclet) / peclet, 1)
        found = box.residual(means, V=0.1 * rate)
        assert np.abs(found[1:5, :10]).max() < 1e-9 * abs(rate)


@pytest.mark.parametrize(
    "terms", ["div(grad(c) + c*grad(V))", "lap(c) + dot(grad(c), grad(V)) + c*lap(V)"]
)
def test_boltzmanns_density_is_at_rest_on_a_graded_grid(terms):
    problem = carried(
        f"dt(c) = {terms}",
        {"all": ["dn(c) = 0"]},
        SQUARE | {"grading": "s + s^2"},
        definitions={"V": "4*tanh((x - 0.4)/1e-4) + 3*cos(pi*y)"},
    )
    box = Discrete(problem, (8, 8))
    x, y = (np.clip(a, a.ravel()[1], a.ravel()[8]) for a in box.x)
    density = np.exp(-4 * np.tanh((x - 0.4) / 1e-4) - 3 * np.cos(np.pi * y))
    assert np.abs(box.residual(density)[box.inside]).max() < 1e-8


def test_a_swirl_conserves_a_rough_field_and_its_jacobian_is_exact():
    problem = carried(
        "dt(c) + dy(psi)*dx(c) - dx(psi)*dy(c) + dy(c^2) = 0.01*lap(c)",
        {"all": ["dn(c) = 0"]},
        SQUARE | {"periodic": ["y"]},
        definitions={"psi": "x*(1 - x)*sin(2*pi*y)"},
    )
    box, random = Discrete(problem, (6, 7)), np.random.default_rng(0)
    values, change = random.random((2, 9, 7))
    values[[0, 7]] = values[[1, 6]]
    rates = box.residual(values)[box.inside]
    assert abs(rates.sum()) < 1e-13 * np.abs(rates).sum()

    @jax.jit
    def products(u, change):
        exact = jax.jvp(lambda u: box.general.residual(box.data, 0.0, u), (u,), (change,))[1]
        return box.general.jacobian("u", box.data, 0.0, u) @ change, exact

    np.testing.assert_allclose(*products(values.reshape(1, -1), change.reshape(1, -1)), atol=1e-11)


@pytest.mark.parametrize(
    ("convection", "weights"),
    [
        ("central", [0, -1 / 2, 0, 1 / 2]),
        ("upwind", [0, -1, 1, 0]),
        ("backward", [0, -1, 1, 0]),
        ("forward", [0, 0, -1, 1]),
        ("auto", [1 / 6, -1, 1 / 2, 1 / 3]),
    ],
)
def test_each_choice_gives_its_textbook_formula(convection, weights):
    box = Discrete(
        carried("dt(c) + 2*dy(c) = 0", {}, SQUARE | {"periodic": True}), (4, 16), convection
    )
    wave = 1e-6 * np.sin(2 * np.pi * box.x[1])  # a ripple beside the range, so it is not limited
    wanted = 32 * sum(w * np.roll(wave, 2 - k, 1) for k, w in enumerate(weights))
    np.testing.assert_allclose(box.residual(wave + box.x[0]) - wanted, 0, atol=1e-12)


def test_an_unknown_choice_is_refused_in_a_box():
    with pytest.raises(ProblemError, match="upwind"):
        solve(carried("dt(c) + dx(c) = lap(c)", {"all": ["c = 0"]}), convection="upwnd")


@pytest.mark.parametrize(
    "terms",
    [
        "dx(dx(c) + c*dx(V))",
        pytest.param("dxx(c) + E*dx(c) + c*dx(E)", marks=pytest.mark.slow),
    ],
)
def test_a_density_on_a_line_settles_across_a_step_narrower_than_a_cell(terms):
    walls, line = {"left": ["dx(c) = 0"], "right": ["dx(c) = 0"]}, {"x": [0, 1]}
    keys = {"definitions": STEP | {"w": 3e-4}, "outputs": {"total": "integral(c)"}}
    run = quietly(carried(f"dt(c) = {terms}", walls, line, 1, 5, **keys), times=2)
    assert run["c"][-1, -1] / run["c"][-1, 0] == pytest.approx(np.exp(-8), rel=2e-3)
    assert run["total"][-1] == pytest.approx(1, abs=1e-10)


@pytest.mark.slow
def test_a_reagent_gathers_under_the_lid_of_a_closed_vessel():
    """The value is from cosines in x and 4,000 cells in y."""
    wall = ["0.5*c - 0.01*dy(c) = 0"]
    problem = carried(
        "dt(c) + dy(0.5*c) = 0.01*lap(c) + 100*((x < 0.1) & (y > 0.9) & (y < 1))",
        {"all": ["dn(c) = 0"], "bottom": wall, "top": wall},
        {"x": [0, 1], "y": [0, 2]},
        end=5,
        outputs={"lid": "at(c, 0.25, 2)", "total": "integral(c)"},
    )
    run = quietly(problem, times=2)
    assert run["lid"][-1] == pytest.approx(279.06, rel=0.01)
    assert run["total"][-1] == pytest.approx(5, rel=1e-9)


@pytest.mark.slow
def test_a_hot_front_crosses_a_box_without_overshoot():
    boundary = {"right": ["c = 301"], "bottom": ["c = 301"]}
    problem = carried("dt(c) - dx(c) + 0.5*dy(c) = 0", boundary, start=300, end=0.5)
    run = quietly(problem, grid=32, times=6, rtol=1e-7)
    assert 300 - 5e-3 < run["c"].min() and run["c"].max() < 301 + 5e-3
    np.testing.assert_allclose(run["c"][-1, [12, 16, 20], 24], [300, 300.5, 301], atol=0.05)


@pytest.mark.slow
def test_a_shock_in_a_box_moves_at_its_speed():
    domain = SQUARE | {"periodic": ["x"]}
    run = quietly(carried("dt(c) + dy(c^2/2) = 0", {"bottom": ["c = 1"]}, domain), grid=(4, 64))
    last = np.asarray(run["c"][-1, 0])
    assert np.abs(last - (run.y < 0.5))[np.abs(run.y - 0.5) > 0.04].max() < 0.01


@pytest.mark.parametrize("term", ["dy(c^2/2)", "c*dy(c)"])
def test_a_value_at_a_nonlinear_outlet_has_no_effect(term):
    boundary = {"all": ["dn(c) = 0"], "bottom": ["c = 1"], "top": ["c = 0"]}
    box = Discrete(carried(f"dt(c) + {term} = 0", boundary), (4, 8))
    assert np.abs(box.residual(1.0 * (box.x[1] < 1))[1:5, 1:8]).max() < 0.01
    assert np.abs(box.residual(1.0 * (box.x[1] < 1))[1:5, 8]).max() < 1e-12


@pytest.mark.parametrize(
    ("terms", "x", "expected"),
    [
        ("(D/x - 1)*dx(c)", [0, 1], lambda x: (0.3 / x - 1) * 2 * x),
        ("dx(x*c)/x/x - dxx(c)/x", [1, 2], lambda x: 3 - 2 / x),
    ],
)
def test_a_speed_with_a_pole_or_a_repeated_weight(terms, x, expected):
    domain = {"x": x, "y": [0, 1]}
    problem = carried(
        f"dt(c) + {terms} = dyy(c)", {"all": ["dn(c) = 0"]}, domain, parameters={"D": 0.3}
    )
    box = Discrete(problem, (64, 4))
    found = box.residual(box.x[0] ** 2)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[4:60, 2], expected(box.x[0][4:60, 0]), atol=0.01)


def test_gravity_within_a_head_is_upwinded_as_it_is_beside_it():
    boxes = [
        Discrete(carried(f"dt(c) = dy({flux})", {"all": ["dn(c) = 0"]}), (4, 8))
        for flux in ("exp(40*c)*dy(c + y)", "exp(40*c)*(dy(c) + 1)")
    ]
    first, second = (box.residual(-0.1 * (box.x[1] < 0.5)) for box in boxes)
    np.testing.assert_allclose(first, second, rtol=1e-10, atol=1e-12)
