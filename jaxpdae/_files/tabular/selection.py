"""Columns that say which rows count: masks, remarks, and the labels of different samples.

Their meaning cannot be guessed: a 1 under "mask" may keep a row or drop it. So all rows are read,
with a warning, until the option `where` says which to keep.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..._errors import ProblemError, quoted, unknown
from .cells import is_gap, is_number
from .headings import Headings
from .reading import Account, flag

EVERY_ROW = "*"

_MASK_HEADING = re.compile(
    r"(?i)(?:.*[ _])?(?:flag|mask|(?:in)?valid|(?:in|ex)clude|outlier|reject|use|ok|bad|qc|quality"
    r"|good|keep|omit|ignore|discard|accept|status)(?:e?d|s|ged)?\??"
)
_VERDICT = re.compile(
    r"(?i)true|false|yes|no|y|ok|pass|blank|standard|calibration"
    r"|(?:.*\W)?(?:outlier|bad|fail|error|invalid|exclu|reject).*"
)
_KIND_HEADING = re.compile(r"(?i)species|variable|quantity|parameter|analyte|compound|component")
_REPLICATE_HEADING = re.compile(r"(?i)(?:rep|replicate|repeat|repetition|run|trial)(?:[ _.#].*)?")
_MOST_LABELS = 20
"""A column with more different cells than this holds readings or running numbers."""


def _key(cell: str) -> str | float:
    """Make "OK" equal to "ok", "1.0" to "1", and all gaps to each other."""
    if is_gap(cell):
        return ""
    try:
        return float(cell)
    except ValueError:
        return cell.casefold()


def kept_rows(
    labels: Sequence[str],
    cells_at: Callable[[int], Sequence[str]],
    count: int,
    headings: Headings,
    account: Account,
) -> np.ndarray:
    """Tell which of `count` rows the option `where` keeps. `cells_at` gives a column by place."""
    kept = np.ones(count, bool)
    for heading, values in headings.reading.where.items():
        if not (places := headings.places_of(heading, labels)):
            raise ProblemError(f"{account.source}, where: {unknown('heading', heading, labels)}")
        if EVERY_ROW in values:
            continue
        cells = cells_at(places[0])
        keys = list(map(_key, cells))
        for value in (value for value in values if _key(value) not in keys):
            known = list(dict.fromkeys(cells))[:_MOST_LABELS]
            raise ProblemError(
                f"{account.source}: no row has '{value}' under '{heading}'. "
                f"Choose from {quoted(known)}."
            )
        chosen = set(map(_key, values))
        kept &= [key in chosen for key in keys]
    if not kept.any():
        raise ProblemError(f"{account.source}: no row meets all conditions of where. Drop one.")
    if not kept.all():
        account.note(f"left out {count - kept.sum()} of {count} rows, as asked by where.")
    return kept


def _marks_rows(label: str, counts: Counter[str], may_be_remarks: bool) -> bool:
    """Tell a mask by its heading, by its words, or by remarks on a minority of the rows."""
    common = dict(counts.most_common(_MOST_LABELS))
    if _MASK_HEADING.fullmatch(label) or any(map(_VERDICT.fullmatch, common)):
        return True
    usual, count = next(iter(common.items()))
    are_words = not any(map(is_number, common))
    return may_be_remarks and are_words and is_gap(usual) and 2 * count >= counts.total()


def _parts_samples(label: str, cells: Sequence[str], points: Sequence[Iterable[object]]) -> bool:
    """Tell whether the labels name different things, or each have a series at the same points."""
    counts = Counter(cells)
    if _REPLICATE_HEADING.fullmatch(label) or len(counts) > _MOST_LABELS:
        return False
    if _KIND_HEADING.fullmatch(label):
        return True
    if min(counts.values()) < 2:
        return False
    places = len(set(zip(*points, strict=True)))
    # Half as many again: a stray repeated point is no second series.
    return len(set(zip(cells, *points, strict=True))) >= 1.5 * places


def check_labels(
    label: str,
    cells: Sequence[str],
    is_in_table: bool,
    points: Sequence[Iterable[object]],
    headings: Headings,
    account: Account,
) -> None:
    """Warn if a column that is not read sets rows apart.

    `points` are the columns of the axes. Notes beyond an empty column are not `is_in_table`, and
    belong to no row.
    """
    counts = Counter(cells)
    if len(counts) < 2 or any(headings.places_of(key, [label]) for key in headings.reading.where):
        return
    usual = counts.most_common(1)[0][0]
    if not headings.wanted.measured:  # a sweep has a member for each row, whatever its label
        if not _MASK_HEADING.fullmatch(label):
            return
        cure = f"Remove those rows, or give {flag('skip', 'LINES')}."
    else:
        cure = (
            f"Say which rows to keep, as in {flag('where', repr(f'{label}={usual}'))}, or keep all "
            f"with {f'{label}={EVERY_ROW}'!r}."
        )
    if _marks_rows(label, counts, is_in_table):
        account.doubt(f"the column '{label}' may mark rows to leave out, but all were read. {cure}")
    elif points and _parts_samples(label, cells, points):
        account.doubt(
            f"the rows with {quoted(list(counts))} under '{label}' were read as replicates of one "
            f"experiment. {cure}"
        )
