"""The expression language and problem files, good and bad."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import heat

import jaxpdae
from jaxpdae._problem.expressions import Scope, evaluate
from jaxpdae._problem.form import Point

GOOD = """fields = ["u"]
equations = ["dt(u) = k*dxx(u)"]
[parameters]
k = 0.5
[definitions]
g = "sin(pi*x)"
[domain]
x = [0, 1]
t = [0, 1]
[boundary]
left = ["u = 0"]
right = ["u = 0"]
[initial]
u = "g"
"""
DOUBLING = "\n".join(f'a{k + 1} = "a{k} + a{k}"' for k in range(60))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("k*dxx", "kk*dxx", "equation 1: unknown name 'kk'. Did you mean 'k'"),
        ("k*dxx", "2k*dxx", r"write '2\*k'"),
        ("dxx(u)", "dxx(u", "never closed"),
        ("dxx(u)", "dxx(u))", "never opened"),
        ("dt(u) =", "dt(u) -", "missing '='"),
        ("dt(u)", "dt(dt(u))", r"Add 'dt\(u\)' to \[initial\]"),
        ("dxx(u)", "dx(dxx(u))", "needs 3 conditions"),
        ("t = [0, 1]", "", r"\[domain\] t: missing, but equation 1 depends on time"),
        ("dxx(u)", "u.real", "unexpected '.'"),
        ("dxx(u)", "__import__(u)", "unknown function"),
        ('["u"]', '["u", "v"]', "1 equation.* for 2 field"),
        ("[initial]", "[initials]", "Did you mean 'initial'"),
        ("x = [0, 1]", "x = [1, 0]", "reversed"),
        ("k = 0.5", "k = nan", "'k' is not finite"),
        ("k = 0.5", "k = 0.5 0", "not valid TOML"),
        ("k = 0.5", "k = 0,5", "Write a decimal point"),
        ("dxx(u)", "d2u/dx2", r"Did you mean 'dxx\(u\)'"),
        ('right = ["u = 0"]', "", "none on the right"),
        ('"sin(pi*x)"', '"h"\nh = "g"', "circular definition g -> h -> g"),
        ("sin(pi*x)", "9**9**9**9", "not a finite real number"),
        ("sin(pi*x)", "(" * 500 + "1" + ")" * 500, "nested more than"),
        ("sin(pi*x)", "1+" * 20000 + "1", "longer than"),
        ("[definitions]", f'[definitions]\na0 = "x"\n{DOUBLING}', "too large"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes(tmp_path, old, new, message):
    path = tmp_path / "model.toml"
    path.write_text(GOOD.replace(old, new))
    with pytest.raises(jaxpdae.ProblemError, match=f"(?s)model.toml.*{message}"):
        jaxpdae.solve(jaxpdae.load(path))


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0}, {"dt": -1}, {"rtol": np.nan}, {"atol": np.inf}, {"times": [0.1, 0.05]},
        {"times": [7.0]}, {"grid": [0, 0.5, 0.4, 0.7, 1]}, {"grid": 2.5}, {"grid": 10**12},
        {"method": "rodas"}, {"convection": "up"}, {"tolerance": 1}, {"params": {"kk": 1}},
        {"params": {"k": np.inf}}, {"params": {"k": np.ones(3)}},
    ],
    ids=str,
)  # fmt: skip
def test_bad_options(options, problem=heat()):  # noqa: B008
    with pytest.raises(jaxpdae.ProblemError):
        jaxpdae.solve(problem, **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_files_with_greek_names(tmp_path, encoding):
    text = (
        GOOD.replace("k = 0.5", "λ = −0.5\nlambda = 2").replace("k*", "−λ*").replace("\n", "\r\n")
    )
    (tmp_path / "model.toml").write_bytes(text.encode(encoding))
    assert jaxpdae.load(tmp_path / "model.toml").parameters == {"λ": -0.5, "lambda": 2}


def _combined(inner):
    pairs = st.tuples(inner, inner)
    return st.one_of(
        st.tuples(inner, st.sampled_from("+-*"), inner).map(" ".join),
        inner.map("-{}".format),
        inner.map("sin({})".format),
        inner.map("2**-tanh({})**2".format),
        pairs.map(lambda p: "({})/exp(cos({}))".format(*p)),
        pairs.map(lambda p: "where({0} < 0.123, {1}, max({0}, {1}))".format(*p)),
    )


EXPRESSIONS = st.recursive(st.sampled_from(["x", "t", "pi", "2", ".5", "1e-1"]), _combined)


@settings(derandomize=True, deadline=None, database=None)
@given(EXPRESSIONS)
def test_values_match_numpy(text):
    parsed = Scope("test", (), {}, {}).parse(text.replace("**", "^"), "here")
    expected = eval(text, vars(np) | {"x": 0.3, "t": 1.7, "max": max})
    assert evaluate([parsed], Point(1.7, 0.3, ()), {})[0] == pytest.approx(expected, abs=1e-12)


@settings(derandomize=True, deadline=None, database=None, max_examples=500)
@given(
    st.integers(0, len(GOOD)),
    st.integers(0, 6),
    st.text(max_size=3) | st.sampled_from(list('()[]"=,^1')),
)
def test_damage_raises_only_problem_errors(tmp_path_factory, at, cut, insert):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_text(GOOD[:at] + insert + GOOD[at + cut :], encoding="utf-8")
    try:
        assert len(jaxpdae.load(path).fields) == 1
    except jaxpdae.ProblemError as error:
        assert "damaged.toml" in str(error)
