"""Reading problem files."""

import os
import re
import tomllib
from functools import lru_cache
from pathlib import Path

from .._errors import ProblemError, unknown
from .._problem.problem import Problem, from_keys
from .models import model_files
from .text import read_text

MAX_BYTES = 2**20


def load(source: str | os.PathLike[str]) -> Problem:
    """Load a built-in model by name, or a problem file by path."""
    if not isinstance(source, str | os.PathLike):
        raise ProblemError(f"load: expected a model's name or a path, not {source!r:.40}.")
    models, path = model_files(), Path(source)
    if isinstance(source, str) and source in models:
        path = models[source]
    elif not os.path.exists(path) and not path.suffix and len(path.parts) == 1:
        raise ProblemError(f"no such file, and {unknown('model', source, models)}")
    return parse_problem(read_text(path, MAX_BYTES), path.name)


@lru_cache(maxsize=16)
def parse_problem(text: str, source: str) -> Problem:
    """The same text gives the same problem, and with it the programs already compiled."""
    try:
        return from_keys({"name": Path(source).stem} | _toml(text), source, text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        cure = 'Put expressions and names in straight "quotes", and commas between items of a list.'
        if re.fullmatch(r"[^=]+=\s*-?\d+,\d+", line):
            cure = "Write a decimal point, not a comma."
        raise ProblemError(f"{source}: not valid TOML: {error}\n  {line}\n  {cure}") from None
    except RecursionError:
        raise ProblemError(f"{source}: nested too deeply. Flatten it.") from None


def _toml(text: str) -> dict:
    """Read TOML, allowing Greek keys without quotes and a typographic minus in numbers."""
    if re.search(r"\d{400}", text) or re.search(r"(?m)^[ \t\[]*(?:[\w\"' -]+\.){50}", text):
        raise ProblemError("a number or a key in the problem file is far too long. Shorten it.")
    text = re.sub(r"(?m)^([ \t]*)(\w+)(?=[ \t]*=)", _quote, text)
    return tomllib.loads(text.replace("−", "-").replace("–", "-").replace("\u00a0", " "))


def _quote(match: re.Match[str]) -> str:
    return match[0] if match[2].isascii() else f'{match[1]}"{match[2]}"'
