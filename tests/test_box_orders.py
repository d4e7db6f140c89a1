"""Second order in two and three dimensions, on both paths, against chosen solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from boxes import SQUARE, errors_of, manufactured, quietly

from jaxpdae import Problem, ProblemError, load, solve
from jaxpdae._box.general import GeneralSystem
from jaxpdae._box.system import BoxSystem
from jaxpdae._mesh.nodes import make_axes
from jaxpdae._semidiscrete import Data

pytestmark = pytest.mark.slow

SHORT = SQUARE | {"t": [0, 0.2]}
BUMP = "cos(t)*sin(2*x + 0.3)*cos(1.5*y + 0.2) + 2"
MIXED = {"left": ["c"], "right": ["dn(c) + 2*c"], "bottom": ["dy(c)"], "top": ["c"]}
SWIRL = {
    "u": "cos(t)*sin(2*x + 0.2)*cos(2*y + 0.5)",
    "v": "-cos(t)*cos(2*x + 0.2)*sin(2*y + 0.5)",
    "p": "cos(t)*cos(pi*x)*cos(pi*y)",
}
FLOW = [
    "dt(u) + u*dx(u) + v*dy(u) + dx(p) - 0.5*lap(u)",
    "dt(v) + u*dx(v) + v*dy(v) + dy(p) - 0.5*lap(v)",
    "dx(u) + dy(v)",
]
STRESS = {
    "sxx": "2*(2 + x*y)*dx(u) + dy(v)",
    "syy": "2*(2 + x*y)*dy(v) + dx(u)",
    "sxy": "dy(u) + dx(v)",
}


def graded_with_every_condition():
    domain = SHORT | {"grading": {"x": "s + s^2"}}
    return manufactured({"c": BUMP}, ["dt(c) + y*dx(c) - lap(c) + c^2"], MIXED, domain), "fast"


def nonlinear_with_a_mixed_derivative():
    equation = "c*dt(c) - div((1 + x*y + c)*grad(c)) - 0.5*dx(dy(c))"
    return manufactured({"c": BUMP}, [equation], MIXED | {"top": ["dn(c) + c^2"]}, SHORT), "general"


def axisymmetric_with_an_elliptic_field():
    exact = {"c": "cos(t)*cos(2*x)*cos(2*pi*y)", "phi": "(1 + t)*cos(x)*sin(2*pi*y)"}
    domain = SHORT | {"geometry": "cylinder", "periodic": ["y"]}
    equations = ["dt(c) - lap(c) + dy(phi)", "lap(phi) - c"]
    return manufactured(exact, equations, {"all": ["dn(c)", "phi"]}, domain, given=["c"]), "fast"


def flow_through_moving_walls():
    return manufactured(SWIRL, FLOW, {"all": ["u", "v"]}, SHORT, given="uv"), "fast"


def flow_with_a_traction():
    boundary = {"all": ["u", "v"], "right": ["0.5*dx(u) - p", "dx(v)"]}
    steady = {name: text.replace("cos(t)*", "") for name, text in SWIRL.items()}
    equations = [text.split("+", 1)[1] for text in FLOW[:2]] + FLOW[2:]
    return manufactured(steady, equations, boundary, SQUARE), "general"


def elasticity():
    equations = ["dx({sxx}) + dy({sxy})".format(**STRESS), "dx({sxy}) + dy({syy})".format(**STRESS)]
    boundary = {"all": ["u", "v"], "top": [STRESS["sxy"], STRESS["syy"]]}
    return manufactured(
        {"u": "sin(x + 2*y)", "v": "cos(2*x - y)"}, equations, boundary, SQUARE
    ), "general"


def cube():
    exact, domain = {"c": "sin(2*x + 0.3)*cos(y + z)"}, SQUARE | {"z": [0, 1]}
    boundary = {"all": ["c"], "front": ["dn(c)"]}
    return manufactured(exact, ["div((1 + x*z)*grad(c)) - c^3"], boundary, domain), "general"


@pytest.mark.parametrize(
    "build",
    [
        graded_with_every_condition,
        nonlinear_with_a_mixed_derivative,
        axisymmetric_with_an_elliptic_field,
        flow_through_moving_walls,
        flow_with_a_traction,
        elasticity,
        cube,
    ],
)
def test_second_order(build):
    problem, path = build()
    grids = (20, 40) if build is not cube else (14, 28)  # the last is beyond the direct solver
    options = {} if problem._form.timeless else {"times": 2, "rtol": 1e-6}
    coarse, fine = (quietly(problem, grid=grid, **options) for grid in grids)
    assert fine.stats["path"] == path and not fine.warnings
    orders = np.log2(errors_of(coarse) / errors_of(fine))
    assert orders.min() > 1.75 and errors_of(fine).max() < 5e-3, (orders, errors_of(fine))


def test_a_clamped_plate():
    """Both conditions are on one field. The largest deflection is 0.00126532 (Timoshenko)."""
    problem = Problem.from_equations(
        fields=["w", "moment"],
        equations=["lap(w) = -moment", "lap(moment) = -1"],
        domain=SQUARE,
        boundary={"all": ["w = 0", "dn(w) = 0"]},
    )
    assert quietly(problem, grid=48)["w"].max() == pytest.approx(0.00126532, rel=0.005)


def test_a_cavity_by_stream_function_and_vorticity():
    """At Re = 100 the stream function falls to -0.1035 (Ghia, Ghia and Shin: -0.1034)."""
    walls = ["psi = 0", "dn(psi) = 0"]
    keys = {
        "fields": ["psi", "w"],
        "boundary": dict.fromkeys(["left", "right", "bottom"], walls)
        | {"top": ["psi = 0", "dy(psi) = 1"]},
    }
    equations = ["lap(psi) = -w", "dy(psi)*dx(w) - dx(psi)*dy(w) = lap(w)/100"]
    found = solve(Problem.from_equations(equations=equations, domain=SQUARE, **keys), grid=48)
    assert found["psi"].min() == pytest.approx(-0.1035, rel=0.02)
    equations[1] = "dt(w) + " + equations[1]
    keys |= {"domain": SQUARE | {"t": [0, 1]}, "initial": {"w": 0}}
    with pytest.raises(ProblemError, match="only in a problem without t"):
        solve(Problem.from_equations(equations=equations, **keys))


def test_krylov_iteration_solves_a_constrained_flow_both_ways():
    problem = load("ethier-steinman")
    system, nodes = BoxSystem(problem._form, (5, 5, 5)), make_axes(problem._form, 5)
    general = GeneralSystem(system)
    general.direct = False
    data = Data(
        problem.parameters, jax.tree.map(jnp.asarray, system.mesh(nodes) | general.mesh(nodes))
    )
    u, rhs = np.random.default_rng(0).random((2, general.size, system.grid.points))

    @jax.jit
    def defects(u, rhs):
        (matrix,) = general.factored(general.jacobian("u", data, 0.0, u), solver="")
        product = jax.linearize(lambda u: general.residual(data, 0.0, u), u)[1]
        transposed = jax.linear_transpose(product, u)
        return product(matrix.apply(rhs, False)) - rhs, transposed(matrix.apply(rhs, True))[0] - rhs

    assert np.abs(defects(u, rhs)).max() < 1e-4


def awkward():
    """Flux form beside advective form, a scalar, a wall that stores, and a ring of seven cells."""
    exact = SWIRL | {"c": BUMP}
    equations = [*FLOW, "dt(c*u) + dx(u*c) + v*dy(c) - dx(c*dx(u)) - lap(c) + mean(c*v)"]
    boundary = {"left": ["u", "v", "dt(c) + dx(c*v)"], "right": ["p", "dx(v) + dy(u)", "c"]}
    return manufactured(exact, equations, boundary, SHORT | {"periodic": ["y"]})


def stressed_to_the_corners():
    sxx, syy, sxy = (f"({text})" for text in STRESS.values())
    return Problem.from_equations(
        fields=["u", "v", "c"],
        equations=[f"dx{sxx} + dy{sxy} = u", f"dx{sxy} + dy{syy} = v", "c^2 = 1"],
        domain=SQUARE,
        boundary={"all": [f"{sxx} = 0", f"{sxy} = c*v^2"], "top": [f"{syy} = 1", f"{sxy} = 0"]}
        | {"bottom": ["u = 0", "v = 0"]},
    )


@pytest.mark.parametrize(
    ("build", "by"), [(awkward, "u"), (awkward, "ut"), (stressed_to_the_corners, "u")]
)
def test_the_sparse_jacobian_and_its_solves_equal_dense_ones(build, by):
    problem = build()
    system, nodes = BoxSystem(problem._form, (5, 7)), make_axes(problem._form, (5, 7))
    general, random = GeneralSystem(system), np.random.default_rng(1)
    data = Data({}, jax.tree.map(jnp.asarray, system.mesh(nodes) | general.mesh(nodes)))
    u, ut, rhs = 2 + random.random((3, general.size, system.grid.points))

    @jax.jit
    def both(u, ut):
        dense = jax.jacfwd(general.residual, 2 + (by == "ut"))(data, 0.1, u, ut)
        sparse = general.jacobian(by, data, 0.1, u, ut)
        if by == "ut":
            return dense, sparse @ rhs, ()
        (matrix,) = general.factored(sparse, solver="")
        return dense, sparse @ rhs, [matrix.apply(jnp.asarray(rhs), way) for way in (False, True)]

    dense, product, solved = jax.device_get(both(u, ut))
    dense = dense.reshape(u.size, u.size)
    np.testing.assert_allclose(product.ravel(), dense @ rhs.ravel(), atol=1e-9)
    for matrix, found in zip((dense, dense.T), solved, strict=False):
        wanted = np.linalg.solve(matrix, rhs.ravel())
        assert np.abs(found.ravel() - wanted).max() < 1e-6 * np.abs(wanted).max()
