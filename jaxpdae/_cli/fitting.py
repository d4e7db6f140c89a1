"""The course of the command `fit`, which reports and saves what there is however it ends."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jaxpdae

from .._errors import ProblemError, unknown
from .._files.progress import progress_bar
from .._fitting.result import Fit
from .._fitting.sampling import require_blackjax
from .._output.atomic import check_writable
from .._output.records import RECORDS
from .._output.saving import encoded
from .keeping import beside
from .printing import printable, say, say_json
from .signals import signals, tell

_REPORTED = (
    *("params", "stderr", "converged", "reason", "cost", "warnings", "grid_shift", "data"),
    *("experiments", "experiment_stderr", "noise"),
)


class Fitting:
    """From the first iteration on, a signal waits for the next iteration, profile point or draw.

    Args:
        profiles: the names to profile.
        sampling: the arguments of `Fit.sample`, or None.
    """

    def __init__(
        self,
        profiles: list[str],
        sampling: dict[str, Any] | None,
        as_json: bool,
        out: Path | None,
        plot: Path | None,
    ) -> None:
        """Refuse, before any work is done, what could only fail after it."""
        self._profiles, self._sampling, self._as_json = profiles, sampling, as_json
        self._out, self._plot = out, plot
        if sampling:
            require_blackjax()
        if out:
            check_writable(out, RECORDS)
            if _is_taken(out) and _saved_in(out) is None:
                raise ProblemError(
                    f"--out {out}: the file exists, and is not a saved fit. Choose another name."
                )

    def run(self, problem: Any, experiments: list[Any], start: Any, options: Any) -> Fit:
        fitted = [*start, *experiments[0].start]
        for name in (name for name in self._profiles if re.split(r"[@\[]", name)[0] not in fitted):
            raise ProblemError(f"--profile: {unknown('fitted parameter', name, fitted)}")
        best, whole = None, False
        try:
            with _watched("fit") as progress:
                best = jaxpdae.fit(problem, experiments, start, progress=progress, **options)
            self._say(best)
            for label in (one for name in self._profiles for one in _labels_of(best, name)):
                with _watched(f"profile of {label}") as progress:
                    profile = best.profile(label, progress=progress)
                self._say(profile, warned=True)
            if self._sampling:
                with _watched("sample") as progress:
                    posterior = best.sample(**self._sampling, progress=progress)
                self._say(posterior, warned=True)
            whole = True
        except BaseException as stop:
            best = best or getattr(stop, "fit", None)
            for name in (name for name in ("fit", "profile", "posterior") if hasattr(stop, name)):
                self._say(getattr(stop, name))
            raise
        finally:
            if best is not None:
                self._finish(best, whole)
        signals.release()
        return best

    def _say(self, result: Any, warned: bool = False) -> None:
        """Warnings that have been issued are on standard error already."""
        if not self._as_json:
            say(repr(result).partition("\n  ! ")[0] if warned else result)

    def _finish(self, best: Fit, whole: bool) -> None:
        if path := self._out:
            # Work that is unfinished never replaces a fit that has converged.
            earlier = _saved_in(path) if _is_taken(path) else None
            if earlier and earlier.converged and not (whole and best.converged):
                path = beside(path, "failed" if whole else "interrupted")
                tell(printable(f"{self._out} is left as it was. This fit is in {path}."))
            best.save(path)
        if self._as_json:
            say_json(encoded(_report(best)))
        if (plot := self._plot) and whole:
            best.plot(plot)
            for label, profile in best.profiles.items():
                profile.plot(plot.with_stem(f"{plot.stem}.profile-{label}"))
            if best.posterior:
                best.posterior.plot(plot.with_stem(f"{plot.stem}.posterior"))


@contextmanager
def _watched(title: str) -> Iterator[Callable[[float], None]]:
    def step(share: float) -> None:
        show(share)
        signals.hold()
        signals.check()

    signals.check()
    with progress_bar(title, 1.0) as show:
        yield step


def _is_taken(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _saved_in(path: Path) -> Fit | None:
    try:
        return jaxpdae.load_fit(path)
    except ProblemError:
        return None


def _labels_of(best: Fit, name: str) -> list[str]:
    """The name of a table, or of a parameter that each file has, stands for all its numbers."""
    return [label for label in best.labels if re.split(r"[@\[]", label)[0] == name] or [name]


def _report(best: Fit) -> dict[str, Any]:
    report = {key: getattr(best, key) for key in _REPORTED}
    if best.profiles:
        report["profiles"] = {
            label: {"interval": profile.interval(), "warnings": profile.warnings}
            for label, profile in best.profiles.items()
        }
    if posterior := best.posterior:
        report["posterior"] = {
            "summary": posterior.summary(),
            "divergences": posterior.divergences,
            "warnings": posterior.warnings,
        }
    return report
