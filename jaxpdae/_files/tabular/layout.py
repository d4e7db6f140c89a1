"""Where a sheet's heading is, and which of the rows below it are data.

`find_header` tries each delimiter on each row, and takes the row that names the wanted columns and
has numbers below them. `body_of` then sorts the rows that follow: first more of the heading, such
as units; then data; last a footer. A row among the data that is none is refused or warned about.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from ..._errors import ProblemError
from .cells import SHEET_ERROR, is_gap, is_number
from .clocks import is_time
from .headings import BRACKETS, Headings
from .reading import Account, Reading, flag, listed
from .rows import COMMENTS, DELIMITERS, Row, Sheet, cells_of, without_marker
from .units import is_like, meanings
from .wide import Corner, corner_of
from .workbooks import COLOURED

_MOST_LINES_ABOVE = 1000
_TOO_NARROW = re.compile(r"#{3,}")
_SUMMARY = re.compile(
    r"(?i)(?:mean|average|avg|median|total|sum|count|n|min(?:imum)?|max(?:imum)?|range|variance"
    r"|s\.?d|sem?|std?[ .]*(?:dev|err)?|standard (?:deviation|error))\.? ?[:=]?"
)
_REMARKS = re.compile(r"(?i)(?:comment|note|remark|event|annotation)s?")
_WORD_OR_RULE = re.compile(r"\s*(?:[^\W\d]|[-=*]{4})")
_REMARK_AFTER_DATA = re.compile(r"(?<=\S) +(?:#|//|!) .*")


class Header(NamedTuple):
    row: Row
    delimiter: str
    names: dict[int, str]
    """What the columns hold, by their places; "" under the coordinates of a wide table."""
    corner: Corner | None = None


class Body(NamedTuple):
    above: list[Row]
    below: list[Row]
    """The rows between the heading and the data: units, labels and comments."""
    data: list[Row]


def is_value(cell: str, name: str = "t") -> bool:
    return is_number(cell) or (name == "t" and is_time(cell))


def is_commented(row: Row, comment: str | None = None) -> bool:
    first = row.cell(0)
    if comment is not None:
        return comment not in ("", "none") and first.startswith(comment)
    return first.startswith(COMMENTS) and not SHEET_ERROR.fullmatch(first)


def splittings(row: Row, delimiter: str) -> Iterator[list[str]]:
    """Yield the ways to cut a row of words into cells. A comment need not use the delimiter."""
    if not is_commented(row):
        yield row.cells
    elif not delimiter:
        yield [without_marker(row.cells[0]), *row.cells[1:]]
    else:
        text = without_marker(row.text)
        text = re.sub(r"(?i)^(?:units?|columns?|fields?)(?: ?[:=]\s*| +)", "", text)
        for other in dict.fromkeys([delimiter, *DELIMITERS]):
            yield cells_of(text, other)


def _heading_cells(row: Row, delimiter: str) -> Iterator[list[str]]:
    for cells in splittings(row, delimiter):
        joined: list[str] = []
        # Between spaces, a unit in brackets or after a slash belongs to the name before it.
        for cell in cells:
            is_unit = BRACKETS.fullmatch(cell) or cell[:1] == "/" or "".join(joined)[-1:] == "/"
            if joined and is_unit and (delimiter == " " or is_commented(row)):
                joined[-1] += " " + cell
            else:
                joined.append(cell)
        yield joined
    if delimiter == " ":
        text = without_marker(row.text) if is_commented(row) else row.text
        yield re.split(r"\s{2,}|\t", text.strip())


def _as_header(row: Row, previous: Row, delimiter: str, headings: Headings) -> Header | None:
    if corner := corner_of(row, previous, headings):
        names = {corner.place: corner.down} | dict.fromkeys(corner.tops, "")
        return Header(row, delimiter, names, corner)
    names = {k: match.name for k, match in headings.of(row.cells).items()}
    needed = {*headings.wanted.required, *headings.stated_by_place}
    if not names or not set(names.values()) >= needed:
        return None
    header = Header(row, delimiter, names)
    if headings.stated_by_place and is_value(row.cell(min(names))):
        # Numbers are no headings. The table gets a row of its own, before the first line.
        cells = [f"column {k + 1}" for k in range(len(row.cells))]
        return header._replace(row=Row(0, cells, "")) if _holds_data(row, header) else None
    return header


def _with_row_names(header: Header, first: Row) -> Header:
    """R writes no heading over the quoted numbers that it gives its rows."""
    if len(first.cells) != len(header.row.cells) + 1 or not re.match(r'"\d+"\s[^"]', first.text):
        return header
    names = {k + 1: name for k, name in header.names.items()}
    return Header(header.row._replace(cells=["", *header.row.cells]), header.delimiter, names)


def _holds_data(row: Row, header: Header) -> bool:
    filled = {name for k, name in header.names.items() if is_value(row.cell(k), name)}
    enough = min(2, len(set(header.names.values())))
    # A "#" can only begin a label in a column that is not read.
    may_be_label = 0 not in header.names and (header.delimiter != " " or len(row.cell(0)) > 1)
    return len(filled) >= enough and (may_be_label or not is_commented(row))


def _is_as_wide(row: Row, header: Header) -> bool:
    width, count = len(header.row.cells), len(row.cells)
    return count == width or not any(row.cells[width:] or header.row.cells[count:])


def find_header(sheet: Sheet, headings: Headings, reading: Reading) -> Header | None:
    """Titles may hold the names too. The heading is the row that best fits the data below it."""
    scored: list[tuple[tuple[float, ...], Header]] = []
    for delimiter in sheet.delimiters:
        candidates: list[Header] = []
        first_data: dict[int, Row] = {}
        previous, data_rows = Row(0, [], ""), 0
        for row in islice(_kept(sheet.rows(delimiter), reading), _MOST_LINES_ABOVE):
            served = [k for k, header in enumerate(candidates) if _holds_data(row, header)]
            first_data = dict.fromkeys(served, row) | first_data
            data_rows = data_rows + 1 if served else 0
            if data_rows == 3:  # fewer may be an instrument's settings
                break
            for cells in _heading_cells(row, delimiter) if not served else ():
                if header := _as_header(row._replace(cells=cells), previous, delimiter, headings):
                    candidates.append(header)
                    if header.row.line == 0:
                        first_data[len(candidates) - 1] = row
            previous = row
        for k, header in enumerate(candidates):
            data = first_data.get(k)
            if data is None and delimiter == " " and re.search("[;,\t]", header.row.text):
                continue  # only words of a heading that has another delimiter
            if data and not header.corner:
                header = _with_row_names(header, data)
            score = (
                data is not None,
                data is not None and _is_as_wide(_without_remark(data, header)[0], header),
                2.5 if header.corner else len(set(header.names.values())),  # t, x and a field
                -data.line if data else 0,
                not header.row.text.lstrip().startswith(COMMENTS),
                header.row.line,
            )
            scored.append((score, header))
    return max(scored, key=lambda pair: pair[0])[1] if scored else None


def _kept(rows: Iterable[Row], reading: Reading) -> Iterator[Row]:
    return (row for row in rows if any(row.cells) and row.line not in reading.skip)


def _without_remark(row: Row, header: Header) -> tuple[Row, str]:
    """Cut off a comment that follows the last cell."""
    if header.delimiter and " " in row.text and (remark := _REMARK_AFTER_DATA.search(row.text)):
        cut = row._replace(cells=cells_of(row.text[: remark.start()], header.delimiter))
        if _is_as_wide(cut, header) and _holds_data(cut, header):
            return cut, remark[0].strip()
    return row, ""


class _Sorter:
    """Sorts the rows below one heading."""

    def __init__(
        self, header: Header, headings: Headings, reading: Reading, account: Account
    ) -> None:
        self.header, self.wanted, self.reading = header, headings.wanted, reading
        self.account, self.headings = account, headings
        self.axes = {k: name for k, name in header.names.items() if name in self.wanted.axes}

    def _values(self, row: Row, names: Mapping[int, str]) -> list[str]:
        """Return the cells that are numbers, or that stand where a number has failed."""
        cells = ((row.cell(k), name) for k, name in names.items())
        return [
            cell
            for cell, name in cells
            if is_value(cell, name) or SHEET_ERROR.fullmatch(cell) or _TOO_NARROW.fullmatch(cell)
        ]

    def without_comments(self, rows: list[Row]) -> list[Row]:
        """A "#" may also begin a sample's label, or fill a cell too narrow for its number."""
        comment, names = self.reading.comment, self.header.names
        plain = [row for row in rows if not is_commented(row, comment)]
        if comment is not None or len(plain) == len(rows):
            return plain
        labels = [row.cells[0] for row in plain if _holds_data(row, self.header)]
        is_numbered = any(label.isdigit() for label in labels)
        kept: list[Row] = []
        labelled: list[Row] = []
        dropped: list[Row] = []
        for row in rows:
            first = row.cells[0]
            if not is_commented(row):
                kept.append(row)
            elif _TOO_NARROW.fullmatch(first):
                if any(is_number(row.cell(k)) for k in names):
                    kept.append(row)
            elif _is_as_wide(row, self.header) and _holds_data(row, self.header):
                is_label = not labels or (re.match(r"#\d", first) and not is_numbered)
                (labelled if is_label else dropped).append(row)
                kept += [row] if is_label else []
        if labelled and labels:
            self.account.note(
                f"the '#' on {listed(row.line for row in labelled)} was taken for part of a "
                f"label. If it marks a comment, give {flag('comment', repr('#'))}."
            )
        if dropped:
            self.account.doubt(
                f"{listed(row.line for row in dropped)} was left out as a comment, but "
                f"'{dropped[0].cells[0]}' could be a label. Give --comment "
                f"'{dropped[0].cells[0][0]}' or {flag('comment', 'none')}."
            )
        return kept

    def is_part_of_heading(self, row: Row) -> bool:
        values = self._values(row, self.header.names)
        if any(
            not is_gap(cell := row.cell(k)) and not is_value(cell) and is_like(cell, like)
            for k, name in self.axes.items()
            if (like := self.wanted.like(name))
        ):
            return True
        if len(values) > 1 and not any(row.cell(k) for k in self.axes) and self.axes:
            return values == [str(k + 1) for k in range(len(values))]  # numbers of replicates
        words = [cell for k in self.header.names if not is_gap(cell := row.cell(k))]
        words = [cell for cell in words if cell not in values]
        is_mistyped = any(re.match(r"[-+.,<>]*\d", cell) and not meanings(cell) for cell in words)
        numbers = [cell for cell in values if cell != "1" and not cell.startswith("1/")]
        has_no_place = bool(self.axes) and not self._values(row, self.axes)
        return (bool(words) or has_no_place) and not numbers and not is_mistyped

    def is_footer(self, row: Row) -> bool:
        """Tell words, and rows of means or totals, from a last row of data with a mistake."""
        names = self.header.names
        filled = [k for k, cell in enumerate(row.cells) if not is_gap(cell)]
        if not filled or all(is_gap(row.cell(k)) for k in names) and len(filled) > 1:
            return False
        first = row.cells[filled[0]]
        if _SUMMARY.fullmatch(first) and (len(first) > 1 or filled[0] in names):
            return True
        if not self._values(row, names):
            return len(row.text.split()) > 1 or not first[0].isdigit()
        measured = {k: name for k, name in names.items() if k not in self.axes}
        is_word = filled[0] in self.axes and first[0].isalpha() and not is_value(first)
        return is_word and not self._values(row, measured)

    def _is_heading(self, row: Row) -> bool:
        if not row.cell(min(self.header.names))[:1].isalpha() or self._values(row, self.axes):
            return False
        return bool(self.axes) and bool(self.headings.of(row.cells))

    def without_titles(self, rows: list[Row], heading: Sequence[Row]) -> list[Row]:
        """Leave out the heading where it is repeated, and lone words between the rows."""
        repeated, names = [row.cells for row in heading], self.header.names
        kept: list[Row] = []
        titles: list[Row] = []
        for row in rows:
            is_repeated = row.cells in repeated or row.text == heading[0].text
            is_lone_word = (
                _WORD_OR_RULE.match(row.text)
                and len(names) > 1
                and sum(bool(cell) for k, cell in enumerate(row.cells) if k not in row.copies) == 1
                and not is_gap(row.text.strip(" " + self.header.delimiter))
            )
            if not is_repeated and self._is_heading(row):
                raise ProblemError(
                    f"{self.account.place(row.line)}: a second table begins here, under other "
                    f"headings. Leave out one of the two with {flag('skip', 'FIRST:LAST')}."
                )
            (titles if is_repeated or is_lone_word else kept).append(row)
        if titles:
            self.account.doubt(
                f"the rows before and after {listed(row.line for row in titles)} "
                f"('{titles[0].text[:40].strip()}') were read as one experiment. If they are not, "
                f"leave some out with {flag('skip', 'FIRST:LAST')}."
            )
        return kept

    def fewest_cells(self, rows: list[Row]) -> int:
        """Count the cells that every row must have. A last column of remarks may be left off.

        Any other short row may have lost a cell in its middle, which shifts those that follow.
        """
        cells, last = self.header.row.cells, max(self.header.names)
        count = len(cells)
        while count - 1 > last and self.header.delimiter != " ":
            filled = sum(bool(row.cell(count - 1)) for row in rows)
            if cells[count - 1] and filled < sum(len(row.cells) >= count for row in rows):
                break  # this file does write its empty cells
            is_sparse = 0 < filled <= len(rows) / 2
            if cells[count - 1] and not is_sparse and not _REMARKS.fullmatch(cells[count - 1]):
                break
            count -= 1
        return count

    def check_split_numbers(self, rows: list[Row]) -> None:
        """Between commas, the decimals of "5,25" land in the next column, such as of remarks."""
        k = max(self.header.names) + 1
        if self.header.delimiter == "," and _REMARKS.fullmatch(label := self.header.row.cell(k)):
            if any(row.cell(k).isdigit() and row.cell(k - 1).isdigit() for row in rows):
                self.account.doubt(
                    f"the digits under '{label}' may be the decimals of the column before. With "
                    "decimal commas, separate the cells by semicolons; otherwise give "
                    f"{flag('decimal', '.')}."
                )

    def report_marks(self, rows: list[Row]) -> None:
        marked: dict[str, set[int]] = {}
        for row in (row for row in rows if row.marks):
            for k in self.header.names:
                for mark in row.marks.get(k, ()):
                    marked.setdefault(mark, set()).add(row.line)
        for mark, lines in marked.items():
            # Colour on half of the rows or more is decoration.
            if mark != COLOURED or len(lines) < len(rows) // 2:
                self.account.doubt(
                    f"cells on {listed(lines)} are {mark}, and were read like the others. To leave "
                    f"rows out, give {flag('skip', 'LINES')}."
                )


def body_of(
    sheet: Sheet, header: Header, headings: Headings, reading: Reading, account: Account
) -> Body:
    """Sort the rows around a heading, and enter those that are not data in the account."""
    sorter, line = _Sorter(header, headings, reading, account), header.row.line
    everything = [row for row in sheet.rows(header.delimiter) if any(row.cells)]
    around = list(_kept(everything, reading))
    rows = sorter.without_comments([row for row in around if row.line > line])
    start = next((k for k, row in enumerate(rows) if not sorter.is_part_of_heading(row)), len(rows))
    end = len(rows)
    while end > start and sorter.is_footer(rows[end - 1]):
        end -= 1
    labels = {row.cells[0] for row in rows[start:end]} - {""}
    while end < len(rows) and rows[end].cells[0] in labels:  # a sample that is called "min"
        end += 1
    if end == start:  # every row has a label such as "mean", or there are none
        end = max((k + 1 for k, row in enumerate(rows) if _holds_data(row, header)), default=0)
    no_rows = ProblemError(
        f"{account.source}: no rows below the heading on line {line}. Add the data."
    )
    if end <= start:
        raise no_rows
    if footer := [row for row in rows[end:] if any(map(is_number, row.cells))]:
        account.note(
            f"left out {listed(row.line for row in footer)} ('{footer[0].text[:40]}') as a footer."
        )
    above = [row for row in around if row.line < line]
    if lost := [row.line for row in above if _holds_data(row, header) and len(header.names) > 1]:
        account.doubt(f"the numbers on {listed(lost)} stand above the heading, and were not read.")
    below = [row for row in around if line < row.line < rows[start].line]
    if line == 0:  # a table without headings has only titles
        above, below = below, []
    data, fewest = [], sorter.fewest_cells(rows[start:end])
    for row in sorter.without_titles(rows[start:end], [header.row, *below]):
        row, remark = _without_remark(row, header)
        if remark:
            account.skipped.append((f"end of line {row.line}", remark))
        if not _is_as_wide(row, header) and not fewest <= len(row.cells) < len(header.row.cells):
            raise ProblemError(
                f"{account.place(row.line)}: {len(row.cells)} cells under {len(header.row.cells)} "
                "headings. Write NaN for a gap; with decimal commas, separate the cells by "
                f"semicolons; or leave the row out with {flag('skip', str(row.line))}."
            )
        data.append(row)
    if not data:
        raise no_rows
    sorter.report_marks(data)
    if reading.decimal != ".":
        sorter.check_split_numbers(data)
    used = {line, *(row.line for row in data)}
    account.skipped[:0] = [
        (f"line {row.line}", " ".join(row.text.split()).rstrip(header.delimiter))
        for row in everything
        if row.line not in used
    ]
    account.skipped += sheet.annotations
    return Body(above, below, data)
