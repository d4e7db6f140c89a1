"""The commands."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxpdae

from .._errors import ProblemError, unknown
from .._files.models import model_files
from . import arguments as shared
from . import table_options as tables
from .arguments import assignments, series
from .cluster import join_hosts
from .fit_command import fit
from .opening import begin
from .printing import say, say_json
from .runtime import prepare
from .sensitivity_command import sensitivity
from .signals import signals, tell

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    no_args_is_help=True,
)


def _version(wanted: bool) -> None:
    if wanted:
        say(f"jaxpdae {jaxpdae.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Solve, analyse, sweep and fit partial differential-algebraic equations."""


@app.command()
def solve(
    context: typer.Context,
    problem: shared.ProblemName,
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
    event: shared.Event = None,
    resume: Annotated[
        Path | None, Option("--continue", help="Start from the end of a saved solution.")
    ] = None,
    estimate: Annotated[bool, Option(help="Estimate the error, from two more grids.")] = True,
    out: Annotated[Path | None, Option(help="Save the solution (.nc, .npz or .csv).")] = None,
    force: Annotated[
        bool, Option("--force", help="Let --out replace a foreign or write-protected file.")
    ] = False,
    plot: shared.Plot = None,
    float32: shared.Float32 = False,
    cache: shared.Cache = True,
) -> None:
    """Solve a problem once."""
    model, params, options = begin(context.params, films=True)
    from .keeping import OutFile
    from .solving import Solving

    file = OutFile(out, force, resume) if out else None
    Solving(model, file, resume).run(params, options | {"estimate": estimate}, plot)


@app.command()
def analyze(
    context: typer.Context,
    problem: shared.ProblemName,
    set_: shared.Set = None,
    grid: shared.Grid = None,
    dt: Annotated[
        float | None, Option(help="Add the paper's convergence conditions for this step.")
    ] = None,
    as_json: shared.Json = False,
    cache: shared.Cache = True,
) -> None:
    """Report the indices, and the data that a problem needs."""
    model, params, options = begin(context.params)
    theory = None if dt is None else jaxpdae.stability(model, params, **options)
    analysis = jaxpdae.analyze(model, params, grid=options.get("grid"))
    if as_json:
        say_json(analysis.to_dict() | ({"stability": theory.to_dict()} if theory else {}))
    else:
        say(f"{analysis}\n\n{theory}" if theory else analysis)


@app.command()
def converge(
    context: typer.Context,
    problem: shared.ProblemName,
    grids: Annotated[
        str | None, Option(help="Numbers of intervals; on a line 20,40,80,160.")
    ] = None,
    set_: shared.Set = None,
    order: shared.Order = None,
    method: shared.Method = None,
    dt: Annotated[
        float | None, Option(help="Fixed step on the first grid; shrinks with it.")
    ] = None,
    rtol: shared.Rtol = None,
    atol: shared.Atol = None,
    convection: shared.Convection = None,
    steady: shared.Steady = None,
    cache: shared.Cache = True,
) -> None:
    """Refine the grid and report the observed orders."""
    model, params, options = begin(context.params)
    say(jaxpdae.converge(model, params, grids=series(grids) if grids else None, **options))


@app.command()
def sweep(
    context: typer.Context,
    problem: shared.ProblemName,
    vary: Annotated[
        list[str] | None, Option(metavar="NAME=VALUES", help="a,b,c or first:last:count[:log].")
    ] = None,
    table: Annotated[Path | None, Option(help="A data file with one parameter set a row.")] = None,
    column: tables.Column = None,
    unit: tables.Unit = None,
    decimal: tables.Decimal = None,
    missing: tables.Missing = None,
    skip: tables.Skip = None,
    where: tables.Where = None,
    comment: tables.Comment = None,
    sheet: tables.Sheet = None,
    zipped: Annotated[
        bool, Option("--zip", help="Pair the values instead of crossing them.")
    ] = False,
    reduce: Annotated[
        list[str] | None,
        Option(metavar="KIND:FIELD", help="Keep only final, max, min or integral; or an output."),
    ] = None,
    out: shared.Folder = None,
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
    event: shared.Event = None,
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
    """Solve for many parameter sets."""
    given, values = context.params, assignments("--vary", vary, series)
    if bool(values) == bool(table):
        raise ProblemError("sweep: give either --vary NAME=VALUES or --table FILE.")
    reports = join_hosts(slurm, coordinator, processes, process)
    model, params, options = begin(given)
    from .summary import parameter_table, sweep_summary

    values = parameter_table(table, model, tables.reading_of(given)) if table else values
    if plot and len(values) > 2:
        raise ProblemError("--plot: a sweep is drawn over one or two parameters. Vary fewer.")
    product = not (zipped or table)
    if out and reports:
        advice = f"{out} keeps the chunks that are finished. The same command resumes the sweep."
        signals.last_act = lambda: tell(advice)
    runs = jaxpdae.sweep(
        model,
        values,
        product=product,
        reduce=reduce or None,
        params=params,
        out=out,
        chunk=chunk,
        **options,
    )
    if reports:
        say(sweep_summary(runs))
        if plot:
            runs.plot(plot)
    if runs.failures:
        raise typer.Exit(1)


app.command()(sensitivity)
app.command()(fit)


@app.command()
def device(
    members: Annotated[str, Option(help="How many run together.")] = "16,256,4096,16384",
    grid: Annotated[int, Option(help="Number of intervals.")] = 100,
    float32: shared.Float32 = False,
    cache: shared.Cache = True,
) -> None:
    """Check a GPU against the CPU, and time its two linear solvers."""
    sizes = sorted(series(members))
    if any(size < 1 or size % 1 for size in sizes):
        raise ProblemError(f"--members {members}: expected whole numbers, such as 16,256.")
    prepare(float32, cache)
    from .device_check import check_device

    if not check_device([int(size) for size in sizes], grid, say):
        raise typer.Exit(1)


@app.command()
def models(name: Annotated[str | None, Argument(help="Print this model's file.")] = None) -> None:
    """List the built-in models, or print one to start from."""
    texts = {key: path.read_text(encoding="utf-8") for key, path in model_files().items()}
    if name is None:
        say(
            "\n".join(
                f"{key:<22}{text.splitlines()[0].lstrip('# ')}" for key, text in texts.items()
            )
        )
    elif name in texts:
        say(texts[name].rstrip())
    else:
        raise ProblemError(unknown("model", name, texts))
