"""What `lint-imports` cannot see of the layers."""

import ast
from pathlib import Path

import jaxpdae

PACKAGE = Path(jaxpdae.__file__).parent
MAY_KNOW = ("_problem/", "_box/", "_runs/on_box/", "_runs/schemes.py")


def test_nothing_above_the_schemes_asks_a_form_for_its_box():
    asking = [
        f"{name}:{part.lineno}"
        for path in PACKAGE.rglob("*.py")
        if not (name := path.relative_to(PACKAGE).as_posix()).startswith(MAY_KNOW)
        for part in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(part, ast.Attribute) and part.attr == "box"
    ]
    assert not asking
