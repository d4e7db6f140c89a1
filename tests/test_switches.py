"""Switches on an unknown: their derivatives, and solutions that sit on them."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import make
from scipy.optimize import brentq

import jaxpdae
from jaxpdae._graph.canonical import variables_of
from jaxpdae._graph.nodes import node, unknown_node
from jaxpdae._graph.operations import OPERATIONS, Kind
from jaxpdae._graph.ramps import Margins, Pointwise, correction
from jaxpdae._graph.switches import jumps_of, may_jump

CLOSED = {"left": ["dx(T) = 0"], "right": ["dx(T) = 0"]}
COLD = {"left": ["T = 0"], "right": ["T = 0"]}
WALLS = {"bottom": ["dy(T) = 0"], "top": ["dy(T) = 0"]}


def heated(equation, parameters, output="mean(T)", start=0, boundary=CLOSED, end=1):
    domain = {"x": [0, 1]} | ({"y": [0, 1]} if "top" in boundary else {})
    return jaxpdae.Problem.from_equations(
        fields=["T"],
        equations=[equation],
        parameters=parameters,
        domain=domain | ({"t": [0, end]} if end else {}),
        boundary=boundary,
        initial={"T": start},
        outputs={"o": output},
    )


def differentiated(problem, mode=jax.jacfwd, **options):
    """Return (**parameters) -> the last output, its derivatives, and the run."""

    def last(params):
        run = jaxpdae.solve(problem, params, **options)
        return run["o"][-1], (run["o"][-1], run.stats["steps"], run["T"])

    compiled = jax.jit(mode(last, has_aux=True))

    def at(**params):
        slopes, (value, steps, field) = compiled(dict(problem.parameters) | params)
        return float(value), {k: float(v) for k, v in slopes.items()}, int(steps), field

    return at


def jumps_in(term):
    problem = heated(f"dt(T) = {term}", {"w": 0.4})
    graph = problem._form.graph
    return jumps_of(graph.canonical, graph.equations[0], problem.parameters, False)


@pytest.mark.parametrize(
    "term",
    [
        "where(T > w, T - w, 0)",
        "where(T > 0, sqrt(T), 0)",
        "where(T > 0, T*log(T), 0)",
        "sign(T)*T^2",
        "where(T > 0, T^w, 0)",
        "where(exp(T) > 3*w, exp(T) - 3*w, 0)",
        "where(T > w + 300*x, w + 300*x, T)",
        "where(T < 0, T, where(T > w, T - w, 0))",
        "(x > w) + (t > w)*T",
    ],
)
def test_a_continuous_term_gets_no_ramp(term):
    assert not jumps_in(term)


def test_each_operation_that_jumps_is_known_to():
    for name, operation in OPERATIONS.items():
        # A table is continuous. Its slope arises only under a derivative, which is differenced.
        if operation.switch and not name.startswith("table"):
            count = len(inspect.signature(operation.partials).parameters)
            part = node(name, *(unknown_node("field", j) for j in range(count)))
            assert may_jump(part) == (operation.switch(part, *part.args).kind == Kind.JUMP), name


@pytest.mark.parametrize(
    "term",
    [
        "where(T > w, T - 0.4, 0)",
        "where(T > w, T - w + (t > 9), 0)",
        "T + 1e-9*(T > w)",
        "(T > w)*(T - w + max(0, t - 5))",
        "where(T > w, min(T, 1), T)",
    ],
)
def test_a_jump_is_found_for_any_parameters_times_and_sizes(term):
    assert jumps_in(term)


@pytest.mark.parametrize(
    ("term", "total", "slope"),
    [
        ("(T > w)", 0.6, -1),
        ("sign(w - T)", -0.2, 2),
        ("(T > w) & (T < w + 0.001)", 0.001, 0),
        ("(abs(T - 0.5) < w/400)", 0.002, 0.005),
        ("(T < w) | (T > 2*w)", 0.6, -1),
        ("(T > w)*(T >= w)", 0.6, -1),
        ("exp(3*(T > w))", 0.4 + 0.6 * np.e**3, 1 - np.e**3),
        ("where(T > w, 1 + (T - w)^2.5, 0)", 0.6 + 0.6**3.5 / 3.5, -1 - 0.6**2.5),
        ("(T > w)*(1 + sqrt(T - w + 0.3)^2)", 0.96, -1.9),
        ("(T^2 > w)", 1 - 0.4**0.5, -0.5 / 0.4**0.5),
        ("floor((T + 0.1)/w)", 1.0, -3),
        ("ceil((T + 0.1)/w)", 2.0, -3),
        ("mod(T + 0.1, w)", 0.2, 0.2),
        ("atan2(T - w, -1e9)", 0.2 * np.pi, -2 * np.pi),
    ],
)
def test_the_ramps_of_a_front_add_up_to_its_integral(term, total, slope):
    """The field is T = x, in cells that the switches cut at no special place."""
    count = 97
    graph = heated(f"0 = dt(T) + ({term})", {"w": 0.4})._form.graph
    root = graph.canonical.substituted(graph.equations[0], {graph.equations[0].args[1].args[0]: 0})
    jumps = jumps_of(graph.canonical, root, {"w": 0.4}, False)
    (field,) = jumps[0].slopes
    known = {field: (jnp.arange(count) + 0.5) / count}

    def changes(signal):
        before, here, after = (signal({field: known[field] + k / count}) for k in (-1, 0, 1))
        return [(here - before, after - here)]

    def integral(w):
        evaluator, margins = Pointwise({"w": w}), Margins(lambda _: 1e-6, [(0, 1)], 1, 0)
        added = correction(jumps, evaluator, known, margins, changes)
        return -jnp.mean(evaluator.of(root, known) + added)

    found = jax.jit(lambda w: jax.jvp(integral, (w,), (1.0,)))(0.4)
    assert found[0] == pytest.approx(total, rel=1e-3)
    assert found[1] == pytest.approx(slope, rel=1e-2, abs=1e-9)


@pytest.mark.parametrize(
    "term", ["(a > 0)*(b > 0)*(c > 0)", "where((a > 0) & (b > 0), where(c <= 0, 0, 1), 0)"]
)
def test_a_product_of_switches_is_that_of_their_ramps(term):
    starts = dict.fromkeys("abc", 0)
    problem = make("a b c", [f"dt({name}) = {term}" for name in starts], initial=starts)
    graph = problem._form.graph
    root = graph.equations[0]
    jumps = jumps_of(graph.canonical, root, {}, False)
    # Each margin is 1, so a ramp reaches from 0 to 1 and begins as 2 u^2.
    values = np.array([[0.1, 0.2, 0.3], [0.4, 0.1, 7.0], [0.3, -1.0, 0.2]]).T
    known = {v: values[v.value] if v.op == "field" else 0.0 for v in variables_of(root)}
    evaluator, margins = Pointwise({}), Margins(lambda _: 1.0, [(0, 1)], 1, 0)
    found = evaluator.of(root, known) + correction(jumps, evaluator, known, margins, lambda _: [])
    ramps = np.where(values > 1, 1, 2 * np.maximum(values, 0) ** 2)
    np.testing.assert_allclose(-found, ramps.prod(axis=0), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "boundary", "mode"),
    [
        ("dt(T) = dxx(T) + a*(1 + k*(T > w))", CLOSED, jax.grad),
        ("dt(T) = dxx(T) + a*(1 + k*(at(T, 0.3) > w))", CLOSED, jax.jacfwd),
        ("dt(T) = lap(T) + a*where(T > w, 1 + k, 1)", CLOSED | WALLS, jax.jacfwd),
    ],
)
def test_a_whole_field_switches_at_once(equation, boundary, mode):
    """T(1) = w + (1 + k) (a - w), in any units."""
    at = differentiated(
        heated(equation, {"a": 1, "w": 0.4, "k": 2}, boundary=boundary), mode, grid=8
    )
    for a, share, k in [(1.0, 0.4, 2.0), (1.0, 0.57, 1e3), (1e-9, 0.3, 2.0), (300.0, 0.8, -0.9)]:
        value, slopes, *_ = at(a=a, w=a * share, k=k)
        assert value == pytest.approx(a * (share + (1 + k) * (1 - share)), rel=1e-5)
        assert slopes == pytest.approx({"a": 1 + k, "w": -k, "k": a * (1 - share)}, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("second", "boundary", "mode", "grid"),
    [("dxx", COLD, jax.jacfwd, 60), ("lap", COLD | WALLS, jax.grad, (60, 4))],
)
def test_a_front_crosses_the_cells(second, boundary, mode, grid):
    """It comes to rest at x = f, where the slope k (1/2 - f)/D equals w/f."""
    equation = f"dt(T) = D*{second}(T) + where(T > w, k, 0)"
    parameters = {"D": 1.0, "w": 0.3, "k": 8.0}
    problem = heated(equation, parameters, "integral(T > w)", "sin(pi*x)", boundary, 3)

    def width(D, w, k):
        return 1 - 2 * brentq(lambda f: k * (0.5 - f) * f - D * w, 0, 0.25)

    value, slopes, *_ = differentiated(problem, mode, grid=grid)()
    assert value == pytest.approx(width(**parameters), rel=3e-3)
    for name, own in parameters.items():
        ahead = width(**parameters | {name: own + 1e-6})
        assert slopes[name] == pytest.approx((ahead - width(**parameters)) / 1e-6, rel=3e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "boundary", "options"),
    [
        ("dt(T) = D*dxx(T) - k*(T > 0)", {}, {"grid": 32}),
        ("0 = D*dxx(T) - k*(T > 0)", {}, {"grid": 32}),
        ("dt(T) = D*lap(T) - k*(T > 0)", WALLS, {"grid": (64, 4)}),
        ("dt(T) = D*lap(T) - k*(T > 0)", WALLS, {"grid": (64, 4), "steady": True}),
    ],
)
def test_a_dead_core(equation, boundary, options):
    """The uptake is sqrt(2 D k)."""
    boundary, end = CLOSED | {"left": ["T = 1"]} | boundary, 3 * ("dt" in equation)
    problem = heated(equation, {"D": 1, "k": 8}, "integral(k*(T > 0))", 0, boundary, end)
    value, slopes, steps, field = differentiated(problem, **options)()
    assert value == pytest.approx(4, rel=2e-3)
    assert slopes == pytest.approx({"D": 2, "k": 0.25}, rel=1e-2)
    assert steps < 1500 and field.min() > -1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("room", "w"), [(293.0, 300.0), (0.0, 50.0)])
def test_a_thermostat_supplies_the_loss(room, w):
    equation = "dt(T) = 1e-4*dxx(T) - (T - room)/100 + P*(T < w)"
    problem = heated(equation, {"room": room, "w": w, "P": 2}, "mean(P*(T < w))", room, end=500)
    run = jaxpdae.solve(problem, grid=8)
    assert run["o"][-1] == pytest.approx((w - room) / 100, rel=1e-4)
    assert run["T"][-1] == pytest.approx(w, rel=2e-6)
    assert run.stats["steps"] < 150


@pytest.mark.slow
def test_a_steady_thermostat_in_a_box_supplies_the_loss_at_any_tolerance():
    equation = "dt(T) = lap(T) - T + 2*(T < 0.5)"
    problem = heated(equation, {}, "mean(2*(T < 0.5))", boundary=CLOSED | WALLS)
    for options in ({}, {"rtol": 1e-9}):
        run = jaxpdae.solve(problem, grid=4, steady=True, **options)
        assert run["o"][-1] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("second", "walls"), [("dxx", {}), ("lap", WALLS)])
def test_a_thermostat_in_a_condition(second, walls):
    boundary = COLD | walls | {"left": ["-dx(T) = q*(T < w)"]}
    problem = heated(f"dt(T) = {second}(T)", {"q": 5, "w": 1}, boundary=boundary, end=3)
    value, slopes, steps, _ = differentiated(problem, grid=8)()
    assert value == pytest.approx(0.5, rel=1e-5) and steps < 200
    assert slopes == pytest.approx({"q": 0, "w": 0.5}, abs=1e-4)


@pytest.mark.slow
def test_a_side_of_a_box_leaves_the_switch_that_it_sat_on():
    """The booster holds the side at 0.6 for a while. In the end T = 3 (1 - x)."""
    boundary = COLD | WALLS | {"left": ["-dx(T) = 3 + 7*(T < 0.6)"]}
    run = jaxpdae.solve(heated("dt(T) = lap(T)", {}, boundary=boundary, end=8), grid=8)
    assert run["o"][-1] == pytest.approx(1.5, rel=1e-5)


def test_a_front_within_the_first_cell_is_warned_about():
    """T = x, so the front lies at x = w, and the integral has the derivative -1."""
    boundary = {"left": ["T = 0"], "right": ["T = 1"]}
    problem = heated("0 = dxx(T)", {"w": 0.5}, "integral(T > w)", "x", boundary, None)

    def derivative(w):
        return jax.jvp(lambda w: jaxpdae.solve(problem, {"w": w}, grid=8)["o"], [w], [1.0])[1]

    assert not jaxpdae.solve(problem, {"w": 0.02}, grid=8).warnings  # The value is right.
    for w in (0.0, 0.13, 0.87, 1.2):
        with warnings.catch_warnings(action="error"):
            derivative(w)
    for w, wall in ((0.02, 0), (0.9, 1)):
        with pytest.warns(jaxpdae.AccuracyWarning, match=f"first cell at x = {wall}"):
            derivative(w)


def test_a_dead_core_that_reaches_into_the_first_cell_is_warned_about():
    """It begins at x = sqrt(2/k)."""
    boundary = CLOSED | {"left": ["T = 1"]}
    problem = heated("dt(T) = dxx(T) - k*(T > 0)", {"k": 8}, boundary=boundary)
    for k, is_warned in ((8.0, False), (800.0, True)):
        with warnings.catch_warnings(record=True, action="always") as seen:
            jax.jvp(lambda k: jaxpdae.solve(problem, {"k": k}, grid=8, times=2).u, [k], [1.0])
        assert any("first cell at x = 0" in str(one.message) for one in seen) == is_warned


@pytest.mark.slow
def test_a_fit_finds_the_threshold():
    problem, t = heated("dt(T) = dxx(T) + 1 + 2*(T > w)", {"w": 0.7}), np.linspace(0.5, 1, 6)
    best = jaxpdae.fit(problem, {"t": t, "o": 0.4 + 3 * (t - 0.4)}, {"w": 0.7}, grid=8)
    assert best.params["w"] == pytest.approx(0.4, rel=1e-4)


def of_function(source, boundary=CLOSED):
    return jaxpdae.Problem.from_functions(
        lambda t, x, u, u_t, u_x, u_xx, p: u_t - u_xx - source(u - p["w"]),
        fields=["T"],
        parameters={"w": 0.4},
        domain={"x": [0, 1], "t": [0, 1]},
        boundary=boundary,
        initial={"T": 0},
        outputs={"o": "mean(T)"},
    )


@pytest.mark.slow
def test_a_python_function_switches_or_has_no_derivative():
    step = of_function(lambda gap: 1 + 2 * jnp.heaviside(gap, 0.5))
    assert differentiated(step, grid=8)()[1]["w"] == pytest.approx(-2, rel=1e-2)
    table = of_function(lambda gap: jnp.array([1.0, 3.0])[jnp.argmax(jnp.append(0.0, gap))])
    value, slopes, *_ = differentiated(table, grid=8)()
    assert value == pytest.approx(2.2, rel=1e-4) and np.isnan(slopes["w"])


@pytest.mark.slow
def test_a_jump_within_a_loop_loses_the_derivative_only_if_it_is_passed():
    def source(gap):
        return jax.lax.fori_loop(0, 2, lambda _, rate: rate + (gap > 0), 1 + gap)

    at = differentiated(of_function(source), grid=4)
    assert np.isnan(at()[1]["w"])
    # Here T' = 1 + T - w, and T stays below w.
    assert at(w=0.9)[1]["w"] == pytest.approx(1 - np.e, rel=1e-4)


@pytest.mark.slow
def test_a_steady_front_within_a_loop_has_no_derivative():
    def source(gap):
        return jax.lax.fori_loop(0, 2, lambda _, rate: rate + (gap > 0), 8 + 0 * gap)

    at = differentiated(of_function(source, COLD), grid=8, steady=True)
    assert np.isnan(at(w=0.5)[1]["w"]) and at(w=5.0)[1]["w"] == 0


@pytest.mark.parametrize("mode", [jax.jacfwd, pytest.param(jax.grad, marks=pytest.mark.slow)])
def test_fixed_steps_have_no_derivative_once_a_switch_trips(mode):
    problem = heated("dt(T) = dxx(T) + a + (T > w)", {"a": 1, "w": 0.4})
    at = differentiated(problem, mode, grid=4, dt=0.1, method="splitting")
    assert np.isnan(at()[1]["w"])
    assert at(w=3.0)[1] == pytest.approx({"a": 1, "w": 0})
