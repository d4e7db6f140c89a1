"""The public `sweep`."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from itertools import starmap
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._accuracy.tolerance import meeting_tol
from .._compiler.devices import default_solver, in_turn, on_cpu_unless_placed
from .._compiler.jax_internals import wait_for_all_hosts
from .._errors import ProblemError
from .._files.progress import progress_bar
from .._graph.nodes import AXES
from .._problem.parameters import known_values, overridden
from .._problem.problem import Problem
from .._runs.diagnostics import announce
from .._runs.execution import is_traced, strongly_typed
from .._runs.machine import cpu_count
from .._runs.options import Options, merged, positive
from .._runs.plan import Plan
from .._runs.program import Program
from .._runs.schemes import plan_for, scheme_for
from . import chunks
from .folder import Arrays, Folder
from .groups import FEWEST, lockstep_for
from .members import Members, members_of
from .on_disk import OnDisk, stays_on_disk
from .places import members_share_x
from .pooling import PoolingRunner
from .reducers import reducer_for
from .result import PARTS, Layout, Sweep, named_leaves
from .room import check_count, check_room
from .stages import Results, member_function
from .stored import identity_of


def sweep(
    problem: Problem,
    values: Any,
    *,
    product: bool = False,
    reduce: Any = None,
    params: Any = None,
    out: str | os.PathLike[str] | None = None,
    chunk: int | None = None,
    devices: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Solve for many parameter sets, with the options of `solve`. Works under `jit` and `grad`.

    Args:
        values: a list of values for each varied parameter; zipped, or crossed with `product`.
        reduce: a function from a `Solution` to a pytree of arrays, or names such as "max:u".
        params: overrides of the parameters that are not varied.
        out: a folder that keeps finished chunks, from which a stopped sweep resumes.
        chunk: members run at a time by each core or device; by default sized to the memory.
            A sweep that resumes may have another.
        devices: this process's devices to use; by default all.
        progress: show a bar; by default on a terminal.
    """
    options.pop("throw", None)
    given = Options.of(options)
    known = merged(problem, given)
    members = members_of(problem, values, product)
    check_count(len(members))
    devices = tuple(jax.local_devices() if devices is None else devices)
    size = None if chunk is None else max(1, int(positive("chunk", chunk)))
    fixed = strongly_typed(overridden(problem.parameters, params, problem._form.source))
    traced, platform = is_traced((fixed, members.values)), devices[0].platform
    if known.linear_solver == "auto":
        given = given.but(linear_solver="sweep")
    # Planning is the same for all hardware, down to the rounding in the trial runs for `tol`.
    with on_cpu_unless_placed(()) if scheme_for(problem).has_small_arrays else nullcontext():
        plan = _plan(problem, given, known.tol, fixed, members)
    if known.linear_solver == "auto" and not in_turn(platform):
        # What counts is how many members run together on one device, which its memory may limit.
        together, workers = len(members), len(devices) * jax.process_count()
        if not traced:
            fitting = size or chunks.chunk_size(plan, together, workers, devices[0], False)
            together = min(fitting, -(-together // workers))
        plan = _with_solver(plan, default_solver(together, platform))
    reducer = reducer_for(reduce, problem._form)
    plan.check(fixed)
    (x, *further), varied = plan.axes, tuple(members.values)
    places = (tuple(further), plan.atlas, members_share_x(problem._form, varied))
    layout = Layout(problem.name, problem.fields, plan.times, x, varied, product, *places)

    if traced:
        if out is not None:
            raise ProblemError("sweep: under jit or grad nothing can be written. Leave out 'out'.")
        run = chunks.compiled(plan, plan.program, reducer, devices[:1], traced=True)
        results = run(fixed, plan.numbers, members.take(np.arange(len(members))))
    else:
        folder = None if out is None else Folder(out)
        results = _in_chunks(plan, fixed, members, reducer, folder, size, devices, progress)
        if marked := np.flatnonzero(results["doubtful"]).tolist():
            announce(
                [
                    f"{len(marked)} of {len(members)} members are in doubt, the first being number "
                    f"{marked[0]}; `doubtful` marks them. Solve one alone to see where and why."
                ]
            )
    parts = (results.get(key) for key in PARTS)
    return Sweep(*parts, list(members.values.values()), layout)  # type: ignore[call-arg]


def _plan(
    problem: Problem, options: Options, tol: float | None, fixed: Any, members: Members
) -> Plan:
    if options.estimate:
        raise ProblemError(
            "sweep: it keeps no estimates. Give tol, which marks the members that miss it."
        )
    if not tol:
        return plan_for(problem, options).suited_to(fixed, members.values)
    known, traced = known_values(problem.parameters, fixed)
    sets = [known]
    if not known_values(members.values, members.values)[1]:
        sets = [known | members.take(k) for k in members.extremes()]
    plan = meeting_tol(problem, options, sets, [*members.values, *traced])[0]
    return replace(plan, options=plan.options.but(tol=tol), cache={})


def _with_solver(plan: Plan, solver: str) -> Plan:
    """Return the same plan for another linear solver. A box has its own."""
    program = plan.program
    if not program.space.has_small_arrays or program.solver == solver:
        return plan
    if ("solver", solver) not in plan.cache:
        plan.cache["solver", solver] = replace(
            plan,
            program=Program(program.space, program.design._replace(solver=solver)),
            options=plan.options.but(linear_solver=solver),
            given=plan.given.but(linear_solver=solver),
            cache={},
        )
    return plan.cache["solver", solver]


def _in_chunks(
    plan: Plan,
    fixed: Any,
    members: Members,
    reducer: Any,
    folder: Folder | None,
    stated: int | None,
    devices: tuple[Any, ...],
    progress: bool | None,
) -> Results:
    count, hosts, host = len(members), jax.process_count(), jax.process_index()
    plain = _with_solver(plan, "sweep")
    member = (
        member_function(plain, plain.program.without_fallback, reducer),
        fixed,
        plan.numbers,
        members.take(np.array(0)),
    )
    shapes = jax.eval_shape(*member)
    check_room(count, jax.tree.leaves(shapes), folder.path if folder else None)
    on_cpu = in_turn(devices[0].platform)
    threads = max(1, cpu_count() // len(devices)) if on_cpu and len(devices) == 1 else 1
    workers = threads * len(devices) * hosts
    lockstep = lockstep_for(plan, fixed) if on_cpu and count >= FEWEST else None
    at_once = stated or chunks.chunk_size(plan, count, workers, devices[0], lockstep is not None)
    size = min(at_once, count) * len(devices)
    if hosts > 1:
        size = int(multihost_utils.broadcast_one_to_all(np.int32(size)))
    if folder:
        axes = {"t": plan.times, **dict(zip(AXES, plan.axes, strict=False))}
        axes |= named_leaves({"values": members.values}, "")
        size = folder.claim(identity_of(plan, fixed, members, reducer, member), size, axes)
    each = named_leaves(shapes, "")
    on_disk = folder is not None and stays_on_disk(count, each.values())
    if hosts > 1:
        on_disk = bool(multihost_utils.broadcast_one_to_all(np.int32(on_disk)))
    kept: dict[str, Any] = {
        name: OnDisk(folder, name, size, (count, *a.shape), a.dtype)
        if folder and on_disk and a.ndim
        else np.zeros((count, *a.shape), a.dtype)
        for name, a in each.items()
    }
    results = jax.tree.unflatten(jax.tree.structure(shapes), list(kept.values()))
    columns, done = {name: a for name, a in kept.items() if isinstance(a, np.ndarray)}, 0
    job = (plan, fixed, members, reducer, devices, each)

    def finished(k: int, arrays: Arrays) -> tuple[int, Arrays]:
        if folder:
            folder.write(k, arrays)
        return k, {name: arrays[name] for name in columns}

    def computed(missing: list[int]) -> Iterator[tuple[int, Arrays]]:
        """A folder's chunks keep the size that they were begun with, however many run at once."""
        if not on_cpu:
            done = PoolingRunner(*job).chunks(missing, size, at_once, stated is not None)
            return starmap(finished, done)
        runner = chunks.CoreRunner(*job, lockstep=lockstep, size=min(size, at_once * len(devices)))

        def compute(k: int) -> tuple[int, Arrays]:
            return finished(k, runner(np.arange(k * size, min((k + 1) * size, count))))

        return _in_threads(compute, missing, threads)

    def keep(k: int, arrays: Arrays) -> None:
        nonlocal done
        for name, column in columns.items():
            column[k * size : (k + 1) * size] = arrays[name]
        done += hosts * len(arrays["status"])

    missing, unchecked = [], 0
    for k in range(host, -(-count // size), hosts):
        stored = folder.read(k) if folder else None
        if stored:
            unchecked += len(stored["status"]) * ("doubtful" not in stored)
            keep(k, {"doubtful": np.zeros(len(stored["status"]), bool)} | stored)
        else:
            missing.append(k)
    if unchecked and folder:
        announce(
            [
                f"{folder.path}: {unchecked} members were computed by an earlier jaxpdae, with "
                "other formulas and no checks of accuracy. Use a new folder to compute them again."
            ]
        )
    with progress_bar("sweep", count - done, "members", progress and host == 0) as show:
        resumed = done
        for k, arrays in computed(missing):
            keep(k, arrays)
            show(done - resumed)
    if hosts > 1:
        _share(columns, size, hosts)
    return results


def _in_threads(work: Callable[[int], Any], tasks: Iterable[int], threads: int) -> Iterator[Any]:
    """Keep all threads busy, with a bounded number of results waiting."""
    pool = ThreadPoolExecutor(threads)
    waiting: deque[Future[Any]] = deque()
    try:
        for task in tasks:
            waiting.append(pool.submit(work, task))
            if len(waiting) >= 16 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _share(columns: Arrays, size: int, hosts: int) -> None:
    """Give every process all results, one round of chunks at a time."""
    count = len(columns["status"])
    wait_for_all_hosts()
    for first in range(0, count, size * hosts):
        mine = np.minimum(first + jax.process_index() * size + np.arange(size), count - 1)
        everyone = multihost_utils.process_allgather(
            {n: c[mine] for n, c in columns.items()}, tiled=True
        )
        for name, column in columns.items():
            column[first : first + size * hosts] = everyone[name][: count - first]
