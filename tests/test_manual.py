"""The code in the README, the docs and the examples runs."""

import ast
import doctest
import importlib
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from robustcvx.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block of code, and the block of text right after it, which is what the code prints.
PYTHON = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^robustcvx ((?:.*\\\n)*.*)", re.MULTILINE)
SHELL = re.compile(r"^```sh\n(.*?)^```", re.MULTILINE | re.DOTALL)
MODULES = ("", ".solvers", ".estimators", ".report", ".survey", ".gnss", ".tables")


def pages_with(pattern):
    pages = [page for page in PAGES if pattern.search(page.read_text("utf-8"))]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """An empty working folder with the examples in it."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pages_with(PYTHON)
def test_a_pages_code_runs_and_prints_what_is_shown(page, checkout, capsys):
    """In the text, "..." stands for whatever varies, such as a time."""
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for block in PYTHON.finditer(text):
        # Blank lines in front keep the page's line numbers in a traceback.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if block[2]:
            assert doctest.OutputChecker().check_output(block[2], printed, flags), printed


@pages_with(PYTHON)
def test_a_pages_code_imports_public_names_only(page):
    code = "".join(block[1] for block in PYTHON.finditer(page.read_text("utf-8")))
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("robustcvx"):
            assert node.module.removeprefix("robustcvx") in MODULES
            public = {*importlib.import_module(node.module).__all__, *(m[1:] for m in MODULES)}
            assert {name.name for name in node.names} <= public


@pages_with(SHELL)
def test_a_pages_commands_run(page, checkout, capsys):
    """All of the README's, and elsewhere those that read an example."""
    for command in COMMAND.findall("".join(SHELL.findall(page.read_text("utf-8")))):
        if page.name == "README.md" or "examples/" in command:
            arguments = shlex.split(command.replace("\\\n", " "), comments=True)
            assert main(arguments) == 0, (command, capsys.readouterr().err)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or list(tmp_path.iterdir())


@pytest.mark.parametrize("module", MODULES)
def test_the_api_reference_has_every_public_name(module):
    """A name has an entry of its own, unless its whole module has one."""
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    listed = set(re.findall(r"^::: robustcvx(\S+)$", text, re.MULTILINE))
    names = importlib.import_module(f"robustcvx{module}").__all__
    assert module in listed or {f"{module}.{name}" for name in names} - {*MODULES} <= listed
