"""Imports run one way between subpackages, and each says what its job is."""

import ast
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# Each may import from those before it.
ORDER = [
    "algos/base",
    "algos/objectives",
    "algos/model",
    "algos/offline",
    "algos/core",
    "algos/policies",
    "algos/runtime",
    "algos/status",
    "stream/base",
    "stream/kafka",
    "stream/tables",
    "stream/messages",
    "stream/files",
    "cluster/sharding",
    "cluster/recovery",
    "cluster/ray",
    "app",
    "app/durable",
    "app/backtest",
    "app/monitoring",
    "app/job",
    "app/export",
    "app/server",
    "app/front",
    "app/client",
    "app/commands",
]
# The command line lies in the last layer, and the package's front names `replay` lazily.
ENTRY_POINTS = {"app/cli.py", "app/__main__.py", "app/__init__.py"}
# The only folders that may import these libraries.
CONFINED = {
    "highspy": ("algos/objectives",),
    "confluent_kafka": ("stream/kafka/adapters/confluent.py",),
    "kafka": ("stream/kafka/adapters/kafka_python",),
    "httpx2": ("app/client",),
    "ray": ("cluster/ray",),
    "starlette": ("app/server",),
    "uvicorn": ("app/server/listen.py", "app/server/protocol.py"),
    "pyarrow": ("stream", "app"),
}
SOURCES = sorted(
    path.relative_to(ROOT).as_posix()
    for top in ("algos", "stream", "cluster", "app")
    for path in (ROOT / top).rglob("*.py")
)


def layer(source):
    if source in ENTRY_POINTS:
        return len(ORDER) - 1
    return max((at for at, name in enumerate(ORDER) if source.startswith(f"{name}/")), default=-1)


def imports(source):
    for node in ast.walk(ast.parse((ROOT / source).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{source}: the compile cache follows only absolute imports"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def source_of(name):
    parts = name.split(".")[1:]
    parts = parts if parts[0] in ("algos", "stream", "cluster") else ["app", *parts]
    stems = ("/".join(parts[:length]) for length in range(len(parts), 0, -1))
    return next(x for stem in stems for x in (f"{stem}.py", f"{stem}/__init__.py") if x in SOURCES)


def test_a_subpackage_imports_only_from_those_before_it():
    edges = [
        (source, source_of(name))
        for source in SOURCES
        for name in imports(source)
        if name.startswith("shadowprice.")
    ]
    assert {layer(source) for source, _ in edges} == set(range(len(ORDER)))
    assert [edge for edge in edges if layer(edge[0]) < layer(edge[1])] == []


@pytest.mark.parametrize("library", CONFINED)
def test_a_heavy_library_stays_in_its_folders(library):
    assert library not in sys.stdlib_module_names
    users = [x for x in SOURCES if any(y.partition(".")[0] == library for y in imports(x))]
    assert users
    assert [x for x in users if not x.startswith(CONFINED[library])] == []


def test_every_file_is_in_a_listed_subpackage_that_says_its_job():
    for source in SOURCES:
        folder = Path(source).parent
        assert layer(source) >= 0 or source == f"{folder.parts[0]}/__init__.py", source
        job = ast.get_docstring(ast.parse((ROOT / folder / "__init__.py").read_text()))
        assert job, folder
        assert "\n" not in job or folder.name == "app", folder


def test_the_architecture_page_lists_the_subpackages_in_this_order():
    page = (ROOT / "docs/architecture.md").read_text()
    assert re.findall(r"^\| `([a-z/]+)/` \|", page, re.MULTILINE) == ORDER


def test_nothing_in_the_app_reaches_into_an_engine():
    reaching = [
        f"{path}:{node.lineno}"
        for path in (ROOT / "app").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in ("engine", "ledger", "frame")
    ]
    assert reaching == []
