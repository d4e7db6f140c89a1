"""Reading text in the encodings that editors and spreadsheets write."""

import codecs
import os
from pathlib import Path

from .._errors import ProblemError


def read_text(path: str | os.PathLike[str], limit: int) -> str:
    """Return a file's text with "\\n" for every line end."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise ProblemError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    if len(raw) > limit:
        raise ProblemError(f"{path}: larger than the limit of {limit // 2**20} MiB. Shorten it.")
    head = raw[:2000]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif head.count(0) > len(head) / 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise ProblemError(f"{path}: not a text file, or a damaged one. Save it as UTF-8 text.")
