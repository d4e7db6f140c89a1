"""The command `fit`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import jaxpdae

from . import arguments as shared
from . import table_options as tables
from .arguments import assignments, series
from .opening import begin


def fit(
    context: typer.Context,
    problem: shared.ProblemName,
    data: Annotated[
        list[Path], Argument(help="Data files with the columns t, x, and fields or outputs.")
    ],
    start: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Fit this; a,b for several starts.")
    ] = None,
    bounds: Annotated[
        list[str] | None, Option(metavar="NAME=LOW:HIGH", help="Bound a parameter.")
    ] = None,
    log: Annotated[list[str] | None, Option(metavar="NAME", help="Fit on a log scale.")] = None,
    each: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Fit this for each file by itself.")
    ] = None,
    prior: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=KIND:...", help="normal:MEAN:SD, lognormal:MEDIAN:SD_OF_LOG or smooth:SD."
        ),
    ] = None,
    loss: Annotated[str, Option(help="squares; or huber or cauchy, for outliers.")] = "squares",
    profile: Annotated[
        list[str] | None, Option(metavar="NAME", help="Find its interval by a profile likelihood.")
    ] = None,
    sample: Annotated[
        int | None, Option(metavar="DRAWS", min=4, help="Sample the posterior: draws a chain.")
    ] = None,
    chains: Annotated[int, Option(min=1, help="For --sample.")] = 4,
    seed: Annotated[int, Option(min=0, help="For --sample.")] = 0,
    out: Annotated[
        Path | None, Option(help="Save the fit with its profiles and draws (.nc or .npz).")
    ] = None,
    column: tables.Column = None,
    unit: tables.Unit = None,
    decimal: tables.Decimal = None,
    origin: tables.Origin = None,
    time_format: tables.TimeFormat = None,
    missing: tables.Missing = None,
    skip: tables.Skip = None,
    where: tables.Where = None,
    comment: tables.Comment = None,
    sheet: tables.Sheet = None,
    iterations: Annotated[int | None, Option(help="At most this many.")] = None,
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
    as_json: shared.Json = False,
    plot: shared.Plot = None,
    cache: shared.Cache = True,
) -> None:
    """Fit parameters to measurements."""
    from .fitting import Fitting

    model, params, options = begin(context.params)
    starts, own = _starts("--start", start), _starts("--each", each)
    options |= {"bounds": assignments("--bounds", bounds, shared.interval), "log": log}
    options |= {"priors": _priors(prior), "loss": loss, "iterations": iterations, "params": params}
    options["reading"] = tables.reading_of(context.params)
    experiments = [jaxpdae.Experiment(path, start=own) for path in data]
    sampling = {"draws": sample, "chains": chains, "seed": seed} if sample else None
    fitting = Fitting(profile or [], sampling, as_json, out, plot)
    if not fitting.run(model, experiments, starts, options).converged:
        raise typer.Exit(1)


def _starts(flag: str, items: list[str] | None) -> dict[str, Any]:
    return {n: v if len(v) > 1 else v[0] for n, v in assignments(flag, items, series).items()}


def _priors(items: list[str] | None) -> dict[str, list[Any]]:
    """A name may come more than once."""

    def read(text: str) -> tuple[Any, ...]:
        kind, *numbers = re.split("[:,]", text)
        return kind.strip(), *map(shared.number, numbers)

    priors: dict[str, list[Any]] = {}
    for item in items or ():
        ((name, prior),) = assignments("--prior", [item], read).items()
        priors.setdefault(name, []).append(prior)
    return priors
