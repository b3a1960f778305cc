"""Imports run one way: algos, then stream, then cluster, then the application."""

import ast
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
ALGOS = {"shadowprice.algos", "numpy", "numba", "highspy"}
STREAM = ALGOS | {"shadowprice.stream", "pyarrow", "kafka", "msgspec"}
ALLOWED = {"algos": ALGOS, "stream": STREAM, "cluster": STREAM | {"shadowprice.cluster", "ray"}}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", ALLOWED)
def test_a_layer_imports_only_what_lies_below_it(folder):
    found = set()
    for path in (ROOT / folder).glob("*.py"):
        for parts in (name.split(".") for name in imported(path)):
            if parts[0] not in sys.stdlib_module_names:
                found.add(".".join(parts[: 2 if parts[0] == "shadowprice" else 1]))
    assert "numpy" in found
    assert found <= ALLOWED[folder]
