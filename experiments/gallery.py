"""Write docs/models.md from the built-in models. A test checks that it is up to date."""

import textwrap
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

INTRODUCTION = """# Built-in models

`jaxpdae models NAME` prints a model's whole file, to start your own from, and `jaxpdae solve NAME`
runs it. `experiments/gallery.py` writes this page, and `experiments/pictures.py` draws for it.
"""


def equations_of(table: dict, prefix: str = "") -> list[str]:
    """Return a model's equations, and then those of its regions and inner axes, by name."""
    lines = [f"{prefix[:-1]}: {line}" if prefix else line for line in table.get("equations", [])]
    parts = table.get("regions", {}) | ({"inner": table["inner"]} if "inner" in table else {})
    return lines + [
        line for name, part in parts.items() for line in equations_of(part, f"{prefix}{name}.")
    ]


def entry(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    model = tomllib.loads(text)
    notes = (line.removeprefix("# ") for line in text[: text.index("\nname")].splitlines())
    definitions = [f"{name} = {value}" for name, value in model.get("definitions", {}).items()]
    equations = "\n".join(equations_of(model) + ["", *definitions] * bool(definitions))
    return (
        f"\n## {path.stem}\n\n{textwrap.fill(' '.join(notes), 100)}\n\n"
        f"```text\n{equations}\n```\n\n"
        f"![The solution of {path.stem}](pictures/{path.stem}.png)\n"
    )


def page() -> str:
    return INTRODUCTION + "".join(map(entry, sorted((ROOT / "configs").glob("*.toml"))))


if __name__ == "__main__":
    (ROOT / "docs/models.md").write_text(page(), encoding="utf-8")
