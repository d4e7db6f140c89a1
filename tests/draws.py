"""Random problems with manufactured solutions.

    python tests/draws.py FIRST LAST [retyped] [OPTION=NUMBER ...]

solves the draws with those seeds and lists the outcomes. It uses public names only, so PYTHONPATH
may point at any release.

A draw is C u_t = div(k u_x) - v u_x - r u + f in its own units, with u = U (offset + g(t) cos(a)).
The angle a grows like the integral of 1/k, so the flux stays smooth where k jumps.

Seeds from 10,000 on draw the systems of `systems.py`, of index 0 to 2, with and without convection.
With `retyped`, each is solved a second time in other words, and the change in its answer is listed.
"""

import sys
import warnings

import conftest  # noqa: F401  (float64, and quick compilation)
import jax
import numpy as np
from systems import Typing, draw_system, draw_typing, exact, typed, untyped

import jaxpdae

FIRST_SYSTEM = 10_000

SPELLINGS = (
    "C*dt(u) = div(k*dx(u)) - v*dx(u) - r*u + f",
    "0 = f - r*u - dt(C*u) + div(k*dx(u)) - dx(v*u)",
    "dt(u) + (v*dx(u) + r*u - f)/C = div(k/C*dx(u))",
    "C*dt(u) + div(-k*dx(u)) + v*dx(u) = f - r*u",
    "C*dt(u) = k*dxx(u) + dx(k)*dx(u) + m*k*dx(u)/x - v*dx(u) - r*u + f",
)
CONDITIONS = (
    "u = value",
    "dx(u) = flux/k",
    "-k*dx(u) + flux = 0",
    "k*dx(u) + {sign}*K/L*(u - value) = flux",
)
PARTNERS = (
    ("w = W*(u/U)^2", [], "W*(value/U)^2"),
    ("T*dt(w) = W*u/U - w + W*(wave*(rate + g) - value/U)", [], "W*wave*g"),
    ("L^2*dxx(w) = W*(2*g + (u - value)/U)", ["w = W*g*s^2"], "W*g*s^2"),
)


def draw(seed):
    """Return the keys of a problem. Fields, equations and conditions come in a random order."""
    if seed >= FIRST_SYSTEM:
        keys = typed(draw_system(seed))
        return keys, keys.pop("definitions")
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def shuffled(items):
        return [items[k] for k in rng.permutation(len(items))]

    L, T, U, W, C = (10.0 ** rng.uniform(-12, 12, 5)).tolist()
    m, material = pick(0, 0, 1, 2), pick("uniform", "smooth", "jump")
    solid = m > 0 and pick(True, False)
    start = 0.0 if solid else L * (rng.uniform(0.2, 2) if m else pick(0.0, -0.4, 3.0))
    shape, angle = {
        "uniform": ("1", "s"),
        "smooth": ("1 + 2*s^2", "atan(sqrt(2)*s)/sqrt(2)"),
        "jump": ("where(s < s0, 1, ratio)", "where(s < s0, s, s0 + (s - s0)/ratio)"),
    }[material]
    g, rate = pick(("exp(-t/T)", "-exp(-t/T)"), ("1 - exp(-2*t/T)", "2*exp(-2*t/T)"))
    spread = 10 ** rng.uniform(-2, 0.5)
    numbers = {
        "L": L, "T": T, "U": U, "W": W, "C": C, "m": m,
        "K": spread * C * L**2 / T,
        "v": 0.0 if m else pick(0.0, 1.0, -1.0) * C * L / T,
        "r": pick(0.0, 2.0) * C / T,
        "s0": rng.uniform(0.2, 0.8),
        "ratio": 10 ** rng.uniform(-0.5, 2),
        "turns": rng.uniform(1, 5),
        "phase": 0.0 if solid else rng.uniform(0, 6),
        "offset": pick(0.0, 0.0, 2.0),
    }  # fmt: skip
    definitions = {
        "s": f"(x - {start!r})/L",
        "k": f"K*({shape})",
        "a": f"turns*({angle}) + phase",
        "wave": "cos(a)",
        "g": g,
        "rate": rate,
        "value": "U*(offset + g*wave)",
        "flux": "-K*U*g*turns*sin(a)/L",
        "divergence": "-K^2/k*U*g*wave*(turns/L)^2" + " + m*flux/x" * (m > 0),
        "f": "C*U*rate*wave/T - divergence + v*flux/k + r*value",
    }
    equations = [pick(*SPELLINGS).replace(" + m*k*dx(u)/x", " + m*k*dx(u)/x" * (m > 0))]
    sides = {"left": [], "right": [pick(*CONDITIONS).format(sign=1)]}
    if not solid:
        sides["left"].append(pick(*CONDITIONS).format(sign=-1))
    exact, initial = {"u": "value"}, {"u": "value"}
    if pick(True, False):
        equation, conditions, exact["w"] = pick(*PARTNERS)
        equations.append(equation)
        sides = {side: own + conditions for side, own in sides.items()}
        initial |= {"w": exact["w"]} if "dt(w)" in equation else {}
    return {
        "fields": shuffled(list(exact)),
        "equations": shuffled(equations),
        pick("parameters", "definitions"): numbers,
        "domain": {
            "x": [start, start + L],
            "t": [0, T],
            "geometry": ("slab", "cylinder", "sphere")[m],
        },
        "boundary": {side: shuffled(conditions) for side, conditions in sides.items()},
        "initial": initial,
        "exact": exact,
    }, definitions


def problem_of(seed):
    keys, definitions = draw(seed)
    keys["definitions"] = keys.get("definitions", {}) | definitions
    return jaxpdae.Problem.from_equations(**keys)


def outcome(seed, **options):
    """Return "right", "warned", "refused" or "WRONG", and the error or the message."""
    from problems import relative_errors

    try:
        problem = problem_of(seed)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as warned:
            solution = jaxpdae.solve(problem, **options)
    except (jaxpdae.ProblemError, jaxpdae.SolveError) as refusal:
        return "refused", str(refusal)
    if seed >= FIRST_SYSTEM:  # whose fields are all of order 1
        system = draw_system(seed)
        right = exact(system, solution.t, solution.x)
        worst = np.abs(untyped(solution, system, Typing()) - right).max()
    else:
        worst = max(relative_errors(problem, solution).values())
    if warned:
        return "warned", f"{worst:.1e} {[str(warning.message) for warning in warned]}"
    return "right" if worst < options.get("tol", 0.01) else "WRONG", f"{worst:.1e}"


def change_by_retyping(seed, **options):
    """Return how far the answer to a drawn system moves when it is typed in another way."""
    system, frames = draw_system(seed), []
    for typing in (Typing(), draw_typing(seed)):
        solution = jaxpdae.solve(jaxpdae.Problem.from_equations(**typed(system, typing)), **options)
        frames.append(untyped(solution, system, typing))
    return float(np.abs(frames[1] - frames[0]).max())


def main(first, last, *settings):
    options = {name: float(value) for name, value in (s.split("=") for s in settings if "=" in s)}
    for seed in range(int(first), int(last)):
        kind = draw_system(seed).name.replace(" ", "-") if seed >= FIRST_SYSTEM else "transport"
        try:
            if "retyped" in settings:
                found = "moved", f"{change_by_retyping(seed, **options):.1e}"
            else:
                found = outcome(seed, **options)
        except Exception as error:  # one crash must not end the list
            found = "CRASHED", f"{type(error).__name__}: {error}"
        print(seed, kind, *(" ".join(part.split()) for part in found), flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main(*sys.argv[1:])
