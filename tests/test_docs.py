"""Every code block of the README and the manual runs as written."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest

from jaxpdae._cli.commands import app

ROOT = Path(__file__).resolve().parents[1]
FITTED = {"README.md": ("b0", 0.02), "tutorial.md": ("D", 0.1)}


def blocks(page):
    """Those marked "text" are equations, or a command's form with placeholders."""
    return re.findall(r"```(toml|python|sh)\n(.*?)```", page.read_text(), re.S)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(page)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    monkeypatch.setenv("SLURM_JOB_ID", "1")  # a job of one task
    monkeypatch.setenv("SLURM_NTASKS", "1")
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    scope = {}
    for kind, code in blocks(page):
        if kind == "python":
            exec(code, scope)
        elif kind == "toml" and tomllib.loads(code) and code.startswith("# "):
            (tmp_path / code.split()[1]).write_text(code)
        for line in re.findall(r"(?m)(?:^|&& |^srun )jaxpdae (.*)", code):
            assert not app(shlex.split(line, comments=True), standalone_mode=False)
    if page.name in FITTED:
        name, value = FITTED[page.name]
        fitted = re.search(rf"{name} +(\S+) \+-", capsys.readouterr().out)
        assert float(fitted[1]) == pytest.approx(value, rel=0.05)


def test_each_recipe_asserts_its_answer():
    assert all("assert " in code for _, code in blocks(ROOT / "docs/recipes.md")[1:])


def test_the_gallery_is_up_to_date():
    page = runpy.run_path(ROOT / "experiments/gallery.py")["page"]()
    assert page == (ROOT / "docs/models.md").read_text(encoding="utf-8")
