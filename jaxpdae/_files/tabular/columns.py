"""From the cells of each column to numbers in the problem's units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._errors import ProblemError, quoted
from .cells import decimal_mark, is_gap, number_and_unit, plain_numbers, unreadable
from .clocks import CLOCK_FORMAT, is_time, read_times
from .headings import SCALED
from .reading import Account, RawColumn, Reading, Wanted, flag, listed
from .remarks import apply_remarks, check_factors, check_remarks
from .units import Conversion, Incompatible, conversion, is_like, is_plain_si, is_same, meanings

_GAP_CODES = (-99, -999, -9999, -99999, -999.9, -999.99, -9999.9, 999, 9999, 99999, 9.9e37, 9.91e37)
"""What loggers write for a gap. One is suspected if it dwarfs the column's other numbers."""


class Table(NamedTuple):
    values: dict[str, np.ndarray]  # of one length, with NaN for gaps
    lines: np.ndarray
    account: Account


class _Numbers(NamedTuple):
    values: np.ndarray
    units: np.ndarray  # each cell's own, or ""


class _Converter:
    """Converts the columns of one table, and enters each in the account."""

    def __init__(self, wanted: Wanted, reading: Reading, account: Account, decimal: str) -> None:
        self.wanted, self.reading, self.account, self.decimal = wanted, reading, account, decimal
        self.units: dict[str, list[str]] = {}  # in which each name was found

    def _cure(self, name: str) -> str:
        return flag("units", f"{name}=UNIT")

    def _unreadable(self, column: RawColumn, cell: str, line: int) -> ProblemError:
        """A gap would lose a unit, and would leave a measurement without its time or place."""
        name, like, cure = column.name, self.wanted.like(column.name), ""
        if like and is_like(cell, like):
            cure = f"If it is a unit, remove its row and head the column '{name} ({cell})'."
        elif name in self.wanted.axes and column.spread is None and self.account.is_of_file:
            cure = f"Correct it, or leave the row out with {flag('skip', str(line))}."
        return unreadable(cell, f"{self.account.place(line)}, column '{name}'", cure)

    def _numbers(self, column: RawColumn) -> _Numbers:
        if isinstance(column.cells, np.ndarray):
            return _Numbers(column.cells.copy(), np.full(len(column.cells), ""))
        if self.decimal == "." and (plain := plain_numbers(column.cells)) is not None:
            return _Numbers(plain, np.full(len(plain), ""))
        pairs = []
        for line, cell in zip(column.lines, column.cells, strict=True):
            pair = number_and_unit(cell, self.decimal) if cell else (np.nan, "")
            if pair is None:
                raise self._unreadable(column, cell, line)
            pairs.append(pair)
        values, units = map(np.array, zip(*pairs, strict=True))
        unknown = [unit for unit in set(units) - {""} if not meanings(unit)]
        # A word after every number is a unit, known or not. One after a few is a remark.
        if unknown and len(set(units[~np.isnan(values)])) > 1:
            k = int(np.isin(units, unknown).argmax())
            raise self._unreadable(column, column.cells[k], column.lines[k])
        return _Numbers(values, units)

    def _mask_gap_codes(self, column: RawColumn, values: np.ndarray) -> None:
        codes = (number_and_unit(text, self.decimal) for text in self.reading.missing)
        values[np.isin(values, [code[0] for code in codes if code])] = np.nan
        coded = np.isin(values, _GAP_CODES)
        others = np.abs(values[~coded & ~np.isnan(values)])
        if column.name in self.wanted.measured and coded.any() and others.size:
            if np.abs(values[coded]).max() > 5 * others.max() or (
                values[coded].min() < 0 <= np.nanmin(values[~coded])
            ):
                code = f"{values[coded][0]:g}"
                self.account.doubt(
                    f"'{column.name}' is {code} on {listed(np.asarray(column.lines)[coded])}. If "
                    f"that marks a gap, give {flag('missing', code)}."
                )

    def _column_unit(self, column: RawColumn) -> str:
        """Return the unit of the cells that have none of their own."""
        name = column.name
        if name in self.reading.units:
            return self.reading.units[name]
        units = [unit for unit in column.units if unit]
        if not all(is_same(unit, units[0]) for unit in units):
            raise ProblemError(
                f"{self.account.source}: '{name}' is given in {quoted(sorted(set(units)))}. "
                f"Use one unit, or state it with {self._cure(name)}."
            )
        if column.label and (not units or SCALED.search(column.label.strip("()[]"))):
            self.account.doubt(
                f"'{column.label}' in the heading of '{name}' was taken for a label, not a unit. "
                f"State the column's unit with {self._cure(name)}."
            )
        return units[0] if units else ""

    def _cell_units(self, column: RawColumn, numbers: _Numbers) -> np.ndarray:
        """Return the unit of every cell, from its own and the column's."""
        name, unit, (values, units) = column.name, self._column_unit(column), numbers
        own, bare = (
            np.unique(units[units != ""]).tolist(),
            (units == "") & ~np.isnan(values) & (values != 0),
        )
        source = self.account.source
        if not unit and self.wanted.measurement_of(name) != name:
            # A standard deviation has the unit of its measurement, unless it says otherwise.
            theirs = self.units.get(self.wanted.measurement_of(name), [])
            unit = theirs[0] if len(theirs) == 1 and not own else ""
            if len(theirs) > 1 and bare.any():
                raise ProblemError(f"{source}: '{name}' needs a unit. Give {self._cure(name)}.")
        if own == ["%"] and not is_like(unit or "1", "1") and name in self.reading.units:
            values[units == "%"] /= 100
            own, units = [], np.full(len(values), "")
        if len(own) == 1 and not bare.any() and own != ["%"] and name in self.reading.units:
            return np.full(len(values), unit)
        if len(own) == 1 and not bare.any() and unit and not is_same(own[0], unit):
            if own != ["%"] or not is_same(unit, "1"):
                raise ProblemError(
                    f"{source}: '{name}' is given in '{unit}' by its heading, and in '{own[0]}' "
                    f"by its cells or their format. State its unit with {self._cure(name)}."
                )
        if own and bare.any():
            line = np.asarray(column.lines)[bare][0]
            are_fractions = own == ["%"] and np.abs(values[bare]).max() <= 1
            if not unit and not are_fractions:
                raise ProblemError(
                    f"{self.account.place(line)}: '{name}' has no unit here, and {quoted(own)} in "
                    f"other cells. Add it, or give {self._cure(name)}."
                )
            if are_fractions and is_same(unit, "%") and name not in self.reading.units:
                raise ProblemError(
                    f"{self.account.place(line)}: {values[bare][0]:g} among cells with a % sign "
                    f"could be a fraction or a percentage. Give {self._cure(name)}, as 1 or %."
                )
            unit = unit or "1"
        return np.where(units == "", unit if bare.any() or not own else own[0], units)

    def _conversion(self, name: str, given: str, target: str | None) -> Conversion:
        if not given:
            return Conversion()
        if target is None:
            like = self.wanted.like(name)
            is_no_time = name == "t" and not is_like(given, "s") and not is_like(given, "1")
            if is_no_time or not is_plain_si(given, like):
                self.account.doubt(
                    f"'{name}' is in '{given}', which is not plain SI{' for a time' * is_no_time}, "
                    "and its numbers were taken as they stand. Give the problem's own unit under "
                    "[units], and they are converted."
                )
            return Conversion()
        try:
            return conversion(given, target)
        except Incompatible as error:
            raise ProblemError(
                f"{self.account.source}: '{name}' is in '{given}', which cannot be converted to "
                f"the problem's '{target}'{error}. Correct the heading or [units], or state the "
                f"column's unit with {self._cure(name)}."
            ) from None

    def _target(self, name: str, units: Sequence[str], in_cells: bool) -> str | None:
        of = self.wanted.measurement_of(name)
        if of in self.wanted.units:
            return self.wanted.units[of]
        if in_cells and "%" in units and set(units) <= {"%", "1"}:
            return "1"  # as a spreadsheet holds them
        for entry in self.account.columns:  # all columns of one name must agree
            if entry["name"] == of and (entry["to"] or entry["unit"]):
                return entry["to"] or entry["unit"]
        if len(units) > 1:
            raise ProblemError(
                f"{self.account.source}: '{name}' is given in {quoted(units)}. Give the problem's "
                "own unit under [units], and they are converted."
            )
        return None

    def _from_numbers(self, column: RawColumn) -> np.ndarray:
        name, numbers = column.name, self._numbers(column)
        values, origin = numbers.values, None
        self._mask_gap_codes(column, values)
        cell_units = self._cell_units(column, numbers)
        units = [str(unit) for unit in np.unique(cell_units[~np.isnan(values)])]
        target = self._target(name, units, bool((numbers.units != "").any()))
        of = self.wanted.measurement_of(name)
        if of != name and units == ["%"] != self.units.get(of) and name not in self.reading.units:
            self.account.doubt(
                f"'{name}' in % was read as an absolute deviation. If it is relative to '{of}', "
                f"multiply it out; if not, confirm with {flag('units', f'{name}=%')}."
            )
        maps = [self._conversion(name, unit, target) for unit in units]
        maps = [found._replace(offset=0.0) if of != name else found for found in maps]
        for unit, (factor, offset) in zip(units, maps, strict=True):
            values[cell_units == unit] = values[cell_units == unit] * factor + offset
        if name == "t" and name in self.wanted.axes and self.reading.origin and units:
            origin = self.reading.origin
            stated = number_and_unit(origin, ".")
            if origin == "first":
                values -= np.nanmin(values)
            elif stated:
                values -= stated[0] * self._conversion(name, stated[1] or units[0], target).factor
            else:
                raise ProblemError(f"origin: the times are numbers, so '{origin}' must be one too.")
        self.units[name] = sorted({*self.units.get(name, ()), *units} - {""})
        self._enter(column, values, ", ".join(units), target, maps, origin)
        return values

    def _from_clock(self, column: RawColumn) -> np.ndarray:
        target = self.wanted.units.get("t")
        found = self._conversion("t", "s", target)
        filled = np.array([bool(cell) for cell in column.cells])
        stated = [self.reading.units["t"]] if "t" in self.reading.units else column.units
        cells, lines = [cell for cell in column.cells if cell], np.asarray(column.lines)[filled]
        times = read_times(
            replace(column, cells=cells, lines=lines, units=stated),
            self.reading,
            self.wanted.t_end / found.factor,
            self.account,
        )
        if target is None:
            self.account.note("the problem has no unit for t, so the times were read as seconds.")
        values = np.full(len(filled), np.nan)
        values[filled] = times.seconds * found.factor
        self.units["t"] = [times.form]
        self._enter(column, values, times.form, target or "s", [found], times.origin)
        return values

    def _enter(
        self,
        column: RawColumn,
        values: np.ndarray,
        unit: str,
        target: str | None,
        maps: Sequence[Conversion],
        origin: str | None,
    ) -> None:
        present, found = values[~np.isnan(values)], maps[0] if maps else Conversion()
        is_uniform = len(set(maps)) <= 1
        self.account.columns.append(
            {
                "name": column.name,
                "heading": column.heading,
                "unit": unit or None,
                "to": target,
                "factor": found.factor if is_uniform else None,
                "offset": found.offset if is_uniform else None,
                "origin": origin,
                "range": [float(present.min()), float(present.max())] if present.size else None,
                "count": present.size,
            }
        )

    def read(self, column: RawColumn) -> np.ndarray:
        if _holds_clock(column, self.wanted):
            values = self._from_clock(column)
        else:
            for unit in column.units if column.name not in self.reading.units else ():
                if column.name == "t" and ":" in unit and CLOCK_FORMAT.fullmatch(unit):
                    raise ProblemError(
                        f"{self.account.source}: 't' is headed '{unit}', but holds plain numbers. "
                        f"State their unit with {self._cure('t')}; a spreadsheet counts in days."
                    )
            values = self._from_numbers(column)
        return values if column.spread is None else values[column.spread]


def _holds_clock(column: RawColumn, wanted: Wanted) -> bool:
    if column.name != "t" or "t" not in wanted.axes or isinstance(column.cells, np.ndarray):
        return False
    # Plain numbers outvote a cell that is mistyped as a time, and "30 min" goes with either.
    sample = [cell for cell in column.cells if cell and cell != "0"][:20]
    times = sum(map(is_time, sample))
    return times > 0 and times >= sum(cell[-1].isdigit() and not is_time(cell) for cell in sample)


def _stacked(
    parts: dict[str, list[np.ndarray]], wanted: Wanted, account: Account
) -> dict[str, np.ndarray]:
    """Put replicate columns one below the other, and repeat the times and places for them."""
    depth, found = max(map(len, parts.values())), {}
    for name, arrays in parts.items():
        of = wanted.measurement_of(name)
        if name not in wanted.measured and len(arrays) == 1:
            arrays = arrays * depth
        elif len(arrays) != len(parts.get(of, arrays)):
            raise ProblemError(
                f"{account.source}: {len(arrays)} columns are '{name}', and {len(parts[of])} are "
                f"'{of}'. Give one for all replicates, or one for each."
            )
        gaps = [np.full_like(arrays[0], np.nan)] * (depth - len(arrays))
        found[name] = np.concatenate(arrays + gaps)
    return found


def converted(
    columns: Sequence[RawColumn],
    wanted: Wanted,
    reading: Reading,
    account: Account,
    delimiter: str = "",
) -> Table:
    """Return a table's numbers in the problem's units."""
    for column in columns:
        if not isinstance(column.cells, np.ndarray):
            column.cells = [
                "" if cell in reading.missing or is_gap(cell) else cell for cell in column.cells
            ]
        if not column.units:  # a merged heading, or a unit typed under the first replicate only
            column.units = list(next(other for other in columns if other.name == column.name).units)
    apply_remarks(columns, wanted, reading, account)
    numeric = [column for column in columns if not _holds_clock(column, wanted)]
    decimal = reading.decimal or decimal_mark(numeric, delimiter, account)
    converter = _Converter(wanted, reading, account, decimal)
    parts: dict[str, list[np.ndarray]] = {}
    # Standard deviations come last, as they may take their unit from their measurement.
    for column in sorted(columns, key=lambda c: wanted.measurement_of(c.name) != c.name):
        parts.setdefault(column.name, []).append(converter.read(column))
    used = [unit for units in converter.units.values() for unit in units]
    bare = [
        n for n, units in converter.units.items() if not units and wanted.measurement_of(n) == n
    ]
    check_remarks(bare, used, wanted, account)
    check_factors([n for n in parts if n in wanted.measured and n not in reading.units], account)
    if account.ignored:
        account.note(f"ignored the column(s) {quoted(account.ignored)}.")
    values = _stacked(parts, wanted, account)
    lines = np.asarray(columns[-1].lines)
    return Table(values, np.resize(lines, len(values[columns[-1].name])), account)
