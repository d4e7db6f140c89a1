"""A problem in which only numbers were edited runs in the programs that are compiled already."""

import jax
import numpy as np
import pytest
from problems import compilations, make

import jaxpdae
from jaxpdae._compiler.on_host import OnHost


def cooling(diffusivity, loss, level, height):
    return make(
        "u",
        [f"dt(u) = {diffusivity}*dxx(u) - (u - {level})/{loss}"],
        left=[f"u = {level}"],
        right=[f"u = {level}"],
        initial={"u": f"{level} + {height}*sin(pi*x)"},
        outputs={"excess": f"integral(u - {level})"},
    )


def assert_cools(solution, diffusivity, loss, level, height):
    excess = height * np.exp(-(diffusivity * np.pi**2 + 1 / loss) * solution.t)
    exact = level + excess[:, None] * np.sin(np.pi * solution.x)
    assert np.abs(solution["u"] - exact).max() < 1e-4 * height
    assert np.abs(solution["excess"] - 2 / np.pi * excess).max() < 2e-4 * height


@pytest.mark.both_compilers
def test_nothing_is_compiled_and_each_problem_keeps_its_own_numbers():
    first, second = (0.1, 4.0, 20.0, 3.0), (0.25, 0.7, 300.0, 2.5)
    problem = cooling(*first)
    jaxpdae.solve(problem, grid=100)
    with compilations(afresh=False) as found:
        edited = cooling(*second)
        solution = jaxpdae.solve(edited, grid=100)
    assert found == []
    assert_cools(solution, *second)
    assert_cools(jaxpdae.solve(problem, grid=100), *first)
    # On another grid the edited problem has no twin, and must not trace the first one.
    assert_cools(jaxpdae.solve(edited, grid=120), *second)


def test_an_exponent_is_compiled_in():
    def decayed(power):
        problem = make("u", [f"dt(u) = -0.5*u^{power}"], initial={"u": 1})
        return jaxpdae.solve(problem, grid=4).u_end[0, 0]

    assert [decayed(2), decayed(3)] == pytest.approx([1 / 1.5, 2**-0.5], rel=1e-5)


def test_an_event_sees_only_the_users_parameters():
    def halved(t, x, u, params):
        assert list(params) == ["k"]
        return u[0, 0] - 0.5

    problem = make("u", ["dt(u) = -2.5*k*u"], initial={"u": 1}, parameters={"k": 2.0})
    assert jaxpdae.solve(problem, grid=4, event=halved).t_end == pytest.approx(np.log(2) / 5, 1e-5)


def test_numpy_gives_what_the_compiler_does():
    def values(x):
        a, b = x
        pieces = [jax.lax.tanh(a) * jax.nn.sigmoid(b), jax.lax.rsqrt(a) % b, abs(a - b) ** 3, a**b]
        return jax.numpy.stack([*pieces, jax.numpy.where(a < b, jax.numpy.max(x), a / b).sum()])

    function = jax.vmap(lambda x: (values(x), jax.jacfwd(values)(x)))
    points = np.random.default_rng(0).uniform(0.1, 2, (9, 2))
    with compilations() as found:
        on_host = OnHost(function)(points)
    assert found == []
    for own, compiled in zip(on_host, jax.jit(function)(points), strict=True):
        np.testing.assert_allclose(own, compiled, rtol=1e-12)
    # An operation that has no rule there is compiled.
    np.testing.assert_array_equal(OnHost(jax.numpy.sort)(points), np.sort(points))


def test_a_program_is_not_shared_with_one_that_reads_another_parameter():
    def total(factor):
        outputs, parameters = {"total": f"{factor}*integral(u)"}, {"a": 1.0, "b": 3.0}
        problem = make(
            "u", ["dt(u) = -u"], initial={"u": 1}, parameters=parameters, outputs=outputs
        )
        return jaxpdae.solve(problem, grid=4)["total"][-1]

    assert [total("a"), total("b")] == pytest.approx([1 / np.e, 3 / np.e], rel=1e-5)
