"""The command `sensitivity`."""

from typing import Annotated

import typer
from typer import Option

import jaxpdae

from .._errors import ProblemError
from . import arguments as shared
from .cluster import join_hosts
from .opening import begin
from .printing import say, say_json
from .signals import signals, tell


def sensitivity(
    context: typer.Context,
    problem: shared.ProblemName,
    vary: Annotated[
        list[str] | None, Option(metavar="NAME=LOW:HIGH", help="A range; add :log for a log scale.")
    ] = None,
    reduce: Annotated[
        list[str] | None,
        Option(metavar="KIND:FIELD", help="The result: final, max, min or integral; or an output."),
    ] = None,
    samples: Annotated[int, Option(help="A power of two; each takes parameters + 2 runs.")] = 1024,
    log: Annotated[list[str] | None, Option(metavar="NAME", help="Vary on a log scale.")] = None,
    seed: Annotated[int, Option(help="Chooses the Sobol points.")] = 0,
    out: shared.Folder = None,
    as_json: shared.Json = False,
    set_: shared.Set = None,
    tol: shared.Tol = None,
    grid: shared.Grid = None,
    order: shared.Order = None,
    method: shared.Method = None,
    dt: shared.Dt = None,
    rtol: shared.Rtol = None,
    atol: shared.Atol = None,
    convection: shared.Convection = None,
    steady: shared.Steady = None,
    times: shared.Times = None,
    frames: shared.Frames = None,
    max_steps: shared.MaxSteps = None,
    chunk: shared.Chunk = None,
    linear_solver: shared.LinearSolver = None,
    slurm: shared.Slurm = False,
    coordinator: shared.Coordinator = None,
    processes: shared.Processes = None,
    process: shared.Process = None,
    plot: shared.Plot = None,
    float32: shared.Float32 = False,
    cache: shared.Cache = True,
) -> None:
    """Find which parameters a result owes its variance to."""
    given = shared.assignments("--vary", vary, _range)
    if not given:
        raise ProblemError("sensitivity: give --vary NAME=LOW:HIGH for each parameter.")
    reports = join_hosts(slurm, coordinator, processes, process)
    model, params, options = begin(context.params)
    if out and reports:
        signals.last_act = lambda: tell(f"{out} keeps the finished runs. The same command resumes.")
    found = jaxpdae.sensitivity(
        model,
        {name: ends for name, (ends, _) in given.items()},
        reduce=reduce or None,
        samples=samples,
        log=[*(log or ()), *(name for name, (_, is_log) in given.items() if is_log)],
        seed=seed,
        params=params,
        out=out,
        chunk=chunk,
        **options,
    )
    if reports:
        if as_json:
            say_json(found.to_dict())
        else:
            say(found)
        if plot:
            found.plot(plot)
    if found.runs.failures:
        raise typer.Exit(1)


def _range(text: str) -> tuple[tuple[float, ...], bool]:
    """Return the two ends, and whether the scale is logarithmic."""
    ends = text.removesuffix(":log").split(":")
    if len(ends) != 2:
        raise ProblemError(f"{text!r} is no range. Write low:high, with :log if wanted.")
    return tuple(map(shared.number, ends)), text.endswith(":log")
