"""The examples in the README, the docs, the docstrings and `examples/` run."""

import json
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

from shadowprice import Allocator, Problem
from shadowprice.cli import main, parser
from shadowprice.stream.messages.control import decode_flat
from shadowprice.stream.messages.json import decode

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    words = (shlex.split(line, comments=True) for line in lines)
    return [each[1:] for each in words if each and each[0].endswith("shadowprice")]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_python_examples_run(page, scratch):
    names = {"Problem": Problem, "Allocator": Allocator}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("name", ["README.md", "docs/commands.md"])
def test_commands_parse_and_those_without_a_broker_run(name, scratch):
    found = commands(ROOT / name)
    assert found
    for arguments in found:
        if parser().parse_args(arguments).command in ("replay", "draft", "check"):
            assert main(arguments) == 0


def test_the_problem_file_of_the_manual_opens(scratch):
    (text,) = blocks(ROOT / "docs" / "problem.md", "toml")
    (scratch / "problem.toml").write_text(text)
    assert set(Allocator("problem.toml").spend) == set(tomllib.loads(text)["resources"])


def test_the_messages_of_the_manual_are_accepted():
    lines = "".join(blocks(ROOT / "docs" / "messages.md", "json")).splitlines()
    keys = [json.loads(line).keys() for line in lines]
    incoming = [x for x, y in zip(lines, keys, strict=True) if y & {"options", "settle", "void"}]
    assert [decode(line.encode(), None).options is None for line in incoming] == [
        False,
        True,
        True,
        True,
    ]
    edits = [x for x, y in zip(lines, keys, strict=True) if "resource" in y]
    assert [decode_flat(line.encode())["resource"] for line in edits] == ["acme", "acme"]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_the_source_files_that_a_page_names_exist(page):
    tops = ("algos", "app", "benchmarks", "cluster", "examples", "stream", "tests")
    files = [path.as_posix() for top in tops for path in (ROOT / top).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", page.read_text())
    assert [name for name in named if not any(x.endswith(f"/{name}") for x in files)] == []


@pytest.mark.parametrize("name", ["penalties", "fairness", "covering"])
def test_examples_do_better_than_greedy(name, capsys):
    summary = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["summary"]
    ours, greedy = summary["comparison"]
    assert ours["objective"] > summary["optimum"] - 0.03 * abs(summary["optimum"])
    assert ours["distance"] < 10
    assert greedy["distance"] > 100 or greedy["ratio"] < 0.9
    assert "adaptive" in capsys.readouterr().out
