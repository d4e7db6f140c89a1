"""What the commands print with."""

import json
import math
from typing import Any


def printable(text: Any) -> str:
    """Keep a file's control characters away from the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))


def say(text: Any) -> None:
    print(printable(text))


def say_json(value: Any) -> None:
    def finite(text: str) -> float | None:
        return float(text) if math.isfinite(float(text)) else None

    print(json.dumps(json.loads(json.dumps(value), parse_constant=finite), indent=2))
