"""A line and a box are analysed, and their failures explained, in the same words."""

import pytest
from boxes import SQUARE, quietly

from jaxpdae import Problem, ProblemError, SolveError, Status, Table, analyze, solve

pytestmark = pytest.mark.parametrize("domain", [{"x": [0, 1]}, SQUARE], ids=["line", "box"])


def closed(domain, equations, initial, fields=("u",), **more):
    return Problem.from_equations(
        fields=fields,
        equations=equations,
        domain=domain | {"t": [0, 1]},
        boundary={"all": ["dn(u) = 0"]},
        initial=initial,
        **more,
    )


def test_the_analysis_lists_the_equations_as_they_were_typed(domain):
    equations = ["dt(V) = mean(u)", "w = u", "dtt(u) = lap(u)"]
    problem = closed(domain, equations, {"u": "x", "dt(u)": 0, "V": 0}, "u w".split(), scalars="V")
    report = analyze(problem, grid=8)
    assert list(report.equations) == equations
    assert report.equation_types == ["ordinary", "algebraic", "hyperbolic"]
    assert (report.given_fields, report.computed_fields) == (["u", "dt(u)", "V"], ["w"])


def test_a_start_without_a_value_is_named_with_its_term(domain):
    equations, start = ["dt(u) = lap(u)", "dt(V) = 1"], {"u": "log(x + a)", "V": "log(b)"}
    problem = closed(domain, equations, start, scalars="V", parameters={"a": 1.0, "b": 1.0})
    with pytest.raises(ProblemError, match=r"\[initial\] u: .*log\(x\+a\) is NaN at x = 0"):
        solve(problem, {"a": -0.3}, grid=8)
    with pytest.raises(
        SolveError, match=r"\[initial\] V: .*log\(b\) is NaN, where b = -1"
    ) as found:
        solve(problem, {"b": -1.0}, grid=8)
    assert found.value.solution.status == Status.INITIAL_VALUES


def test_a_failure_gives_the_largest_value_and_any_doubts_of_the_grid(domain):
    problem = closed(domain, ["dt(u) = 1e-4*lap(u) + sin(50*t)"], {"u": "-3*(x > 0.52)"})
    with pytest.raises(SolveError, match=r"(?s)max_steps.*largest value then is u = -.*finer grid"):
        solve(problem, grid=16, max_steps=5)


@pytest.mark.parametrize(
    ("source", "right", "output", "argument"),
    [
        ("0*f(u + 2)", "0", "0", "2"),
        ("0", "0*f(u + 3*x)", "0", "3"),
        ("0", "0", "mean(f(u - 4))", "-4"),
        ("0", "0*f(u + 3 - 3*x)", "0", None),
    ],
)
def test_a_table_that_is_called_beyond_its_points(domain, source, right, output, argument):
    problem = Problem.from_equations(
        fields=["u"],
        equations=[f"dt(u) = lap(u) + {source}"],
        parameters={"f": Table(at=[-1, 1], values=[1, 2])},
        domain=domain | {"t": [0, 1]},
        boundary={"all": ["u = 0"], "right": [f"dn(u) = {right}"]},
        initial={"u": 0},
        outputs={"out": output},
    )
    found = quietly(problem, grid=6, times=2).warnings
    assert [f"called at {argument}, beyond" in text for text in found] == [True] * bool(argument)
