"""The course of the command `solve`, which saves what there is however the run ends."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jaxpdae

from .._errors import SolveError
from .._files.progress import progress_bar
from .._problem.problem import Problem
from .._runs.options import Options
from .._runs.solution import Solution
from .._solve import solved
from .joining import times_to_come
from .keeping import OutFile, Worth, beside
from .printing import printable, say
from .signals import signals, tell
from .summary import error_summary, summary


class Solving:
    """A signal finds a run in one of three phases.

    Before the first steps there is nothing to save, and the process ends at once. During the steps
    the signal waits for the end of the slice, where the run leaves with its frames. During the
    estimate the finished run is saved at once, whatever the main thread is doing.
    """

    def __init__(self, problem: Problem, file: OutFile | None, resume: Path | None) -> None:
        self._problem, self._file, self._bar = problem, file, ExitStack()
        self._earlier = jaxpdae.load_solution(resume) if resume else None
        self._finished: Solution | None = None  # and summarised, but without its estimate

    def run(self, params: dict[str, Any], options: dict[str, Any], plot: Path | None) -> None:
        if (earlier := self._earlier) is not None:
            known = self._problem.parameters
            params = {name: v for name, v in earlier.params.items() if name in known} | params
            options = options | {"initial": earlier}
            if self._file and self._file.grows and not options.get("steady"):
                options["times"] = times_to_come(earlier, options.get("times"))
        try:
            solution = self._solved_and_saved(params, Options.of(options))
        except SolveError as error:
            if plot and _has_begun(error.solution):
                error.solution.plot(beside(plot, "failed") if plot.exists() else plot)
            raise
        if plot:
            solution.plot(plot)

    def _solved_and_saved(self, params: dict[str, Any], options: Options) -> Solution:
        try:
            with self._bar:
                self._show = self._bar.enter_context(progress_bar("solve", 1.0))
                solution = solved(self._problem, options, params, True, self._step, self._preview)
        except BaseException as stop:
            signals.hold()
            self._salvage(self._finished or getattr(stop, "solution", None))
            raise
        else:
            signals.hold()
            try:  # first, as the reader of what is printed may have gone
                if self._file:
                    self._file.keep(solution, self._earlier)
            finally:
                if self._finished is None:
                    say(summary(self._problem, solution))
                if solution.error is not None:
                    say(error_summary(solution))
        finally:
            signals.last_act = None
        signals.release()  # After an error, signals wait until its message is printed.
        return solution

    def _step(self, share: float) -> None:
        self._show(share)
        if self._file:
            signals.hold()
            signals.check()

    def _preview(self, run: Solution) -> None:
        signals.hold()
        self._bar.close()
        self._finished = run
        print(printable(summary(self._problem, run)), flush=True)
        signals.last_act = lambda: self._salvage(run)
        signals.release()

    def _salvage(self, run: Solution | None) -> None:
        """Save a run whose command has been cut short."""
        if run is None or not _has_begun(run):
            return
        path = self._file.keep(run, self._earlier) if self._file else None
        if Worth.of(run) == Worth.FAILED:  # The error's message follows.
            return
        for text in run.warnings:
            tell(f"warning: {printable(text)}")
        if path and Worth.of(run) == Worth.FINISHED:
            say(f"Saved the finished run in {path}, without an estimate of its error.")
        elif path:
            advice = f" Go on with --continue {path} --out {path}."
            is_table = path.suffix.lower() == ".csv"
            say(f"Saved up to t = {float(run.t_end):.6g}.{'' if is_table else advice}")


def _has_begun(run: Solution | None) -> bool:
    return run is not None and (int(run.stats["steps"]) > 0 or Worth.of(run) == Worth.FINISHED)
