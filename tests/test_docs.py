"""The code in the README and the tutorial runs as written."""

import re
import shlex
from pathlib import Path

import pytest

from jaxpdae._cli.commands import app

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize(
    ("page", "name", "value"), [("README.md", "b0", 0.02), ("docs/tutorial.md", "D", 0.1)]
)
def test_page(page, name, value, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxpdae._cli.commands.prepare", lambda *_: None)
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    scope = {}
    for kind, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.S):
        if kind == "toml":
            (tmp_path / code.split()[1]).write_text(code)
        elif kind == "python":
            exec(code, scope)
        for line in re.findall(r"(?m)(?:^|&& )jaxpdae (.*)", code):
            assert not app(shlex.split(line, comments=True), standalone_mode=False)
    fitted = re.search(rf"{name} +(\S+) \+-", capsys.readouterr().out)
    assert float(fitted[1]) == pytest.approx(value, rel=0.05)


def test_recipes():
    """Each recipe asserts its own answer."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/recipes.md").read_text(), re.S)
    scope = {}
    for code in blocks:
        exec(code, scope)
    assert all("assert " in code for code in blocks[1:])
