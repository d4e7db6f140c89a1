"""The sheets of an Excel workbook, as lines of text with tabs between the cells."""

import os
import warnings
import zipfile
from typing import Any

from .._errors import ProblemError

SUFFIXES = (".xlsx", ".xlsm")


def _text(value: Any, formula: Any) -> str:
    if value is None:
        # A formula that no spreadsheet program has worked out yet is no gap.
        return "#UNCALCULATED!" if str(formula).startswith("=") else ""
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def read_sheets(path: str | os.PathLike[str], limit: int) -> dict[str, list[str]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as packed:
            if sum(part.file_size for part in packed.infolist()) > limit:
                raise ProblemError(
                    f"{path}: larger than the limit of {limit // 2**20} MiB. Shorten it."
                )
        with warnings.catch_warnings(action="ignore"):  # of styles and charts
            values, formulas = (
                openpyxl.load_workbook(path, data_only=flag) for flag in (True, False)
            )
    except ProblemError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise ProblemError(f"{path}: missing, damaged or not a workbook ({error}).") from None
    return {
        sheet.title: [
            "\t".join(map(_text, *rows))
            for rows in zip(sheet.values, formulas[sheet.title].values, strict=True)
        ]
        for sheet in values.worksheets
    }
