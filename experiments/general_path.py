"""The benchmark's parts for the general path in a box, and for flows of variable density."""

import numpy as np
from waiting import EARLIER, ROOT, both_versions

_FIRST_SOLVE = "print(seconds(lambda: solve(problem)))"

_FIRST_OF_A_FILE = """
problem = jaxpdae.load({path!r})
print(seconds(lambda: solve(problem)))
"""

_FLOW = """
def flow(end, **more):
    return jaxpdae.Problem.from_equations(
        fields=["u", "v", "p"],
        equations=[
            f"{end and 'dt(u)'} + u*dx(u) + v*dy(u) + dx(p) = 1e-3*lap(u)",
            f"{end and 'dt(v)'} + u*dx(v) + v*dy(v) + dy(p) = 1e-3*lap(v)",
            "dx(u) + dy(v) = 0",
        ],
        initial={"u": 0, "v": 0},
        **more,
    )
"""

_CAVITY = """
walls = {"all": ["u = 0", "v = 0"], "top": ["u = 1", "v = 0"]}
cavity = flow(1, domain={"x": [0, 1], "y": [0, 1], "t": [0, 5]}, boundary=walls)
def busy():
    start = time.process_time()
    return seconds(lambda: solve(cavity, grid=128, times=2)), time.process_time() - start
print(*map(min, zip(*[busy() for _ in range(5)][1:])))
"""

_CHANNEL = """
import resource
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
sides = {"all": ["u = 0", "v = 0"], "left": ["u = 0.2", "v = 0"], "right": ["p = 0", "dn(v) = 0"]}
channel = flow(0, domain={"x": [0, 2.2], "y": [0, 0.41]}, boundary=sides)
print(*(seconds(lambda: solve(channel, grid=GRID)) for _ in range(2)))
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**20)
"""


def first_calls() -> None:
    with both_versions() as (now, earlier):
        (yardstick,) = earlier.printed(_FIRST_SOLVE)
        for name in ("sagging-bar", "heavy-over-light"):
            path = ROOT / "tests" / "inputs" / "checked" / f"{name}.toml"
            (first,) = now.printed(_FIRST_OF_A_FILE.format(path=str(path)))
            print(
                f"{name}: first call {first:.1f} s, {first / yardstick:.1f}x the "
                f"{yardstick:.1f} s of a first solve of plasma by {EARLIER}",
                flush=True,
            )


def warm_cavity() -> None:
    with both_versions() as versions:
        now, earlier = (python.printed(_FLOW + _CAVITY) for python in versions)
    ratios = now / earlier
    print(
        f"cavity 128^2, warm: {now[0]:.2f} s, {ratios[0]:.2f}x the time of {EARLIER}, "
        f"and {ratios[1]:.2f}x its processor time"
    )


def steady_flow() -> None:
    """Four times the cells, for the flow into a channel. Memory is what a process grows by."""
    grids = (220, 41), (440, 82)
    with both_versions() as (now, _):
        found = [now.printed(_FLOW + _CHANNEL.replace("GRID", str(grid))) for grid in grids]
    for grid, (first, warm, memory) in zip(grids, found, strict=True):
        print(f"steady flow on {grid}: first {first:.1f} s, warm {warm:.1f} s, {memory:.2f} GiB")
    _, time, memory = np.divide(*found[::-1])
    print(f"four times the cells take {time:.1f}x the time and {memory:.1f}x the memory")
