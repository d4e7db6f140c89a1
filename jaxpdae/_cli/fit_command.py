"""The command `fit`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxpdae

from . import arguments as shared
from . import table_options as tables
from .arguments import assignments, series
from .opening import begin
from .printing import say, say_json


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
    model, params, options = begin(context.params)
    starts = {
        n: v if len(v) > 1 else v[0] for n, v in assignments("--start", start, series).items()
    }
    limits = assignments("--bounds", bounds, shared.interval)
    options["reading"] = tables.reading_of(context.params)
    best = jaxpdae.fit(
        model, data, starts, bounds=limits, log=log, iterations=iterations, params=params, **options
    )
    if as_json:
        say_json(
            {
                key: getattr(best, key)
                for key in (
                    "params",
                    "stderr",
                    "converged",
                    "reason",
                    "cost",
                    "warnings",
                    "grid_shift",
                    "data",
                )
            }
        )
    else:
        say(best)
    if plot:
        best.plot(plot)
    if not best.converged:
        raise typer.Exit(1)
