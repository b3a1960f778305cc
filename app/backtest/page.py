"""Self-contained HTML pages of cards, tables and charts. Users' text stays text in them.

A template extends `page.html.jinja`, and imports its macros from `parts.html.jinja`.
"""

import base64
import functools
import hashlib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2

from shadowprice.formatting import figure, rough, share

COLOURS = ("#2563eb", "#e8710a", "#0d9488", "#c026d3", "#a16207")
OTHERS = "#c5ccd8"
ROWS = 15  # of a table that a script pages


class Cell(NamedTuple):
    """Text with more to it. A plain string is a cell too."""

    text: str
    style: str = ""  # "good", "bad" or "words", which wraps
    note: str = ""  # in small print
    colour: str = ""  # of a dot before it, as in a chart
    link: str = ""  # a relative address


class Bar(NamedTuple):
    """A cell that is filled for `width` from `left`, both as shares of it."""

    width: float
    left: float = 0.0
    style: str = ""  # "main" or "best"


class Table(NamedTuple):
    """Columns by heading, the first of which names the rows. A blank heading is not shown."""

    columns: Mapping[str, Sequence[str | Cell | Bar]]

    @property
    def rows(self) -> list[tuple[str | Cell | Bar, ...]]:
        """The cells, row by row."""
        return list(zip(*self.columns.values(), strict=True))


class Script(NamedTuple):
    """The only script that a page may run."""

    text: str
    digest: str  # for its Content-Security-Policy


def table_script() -> Script:
    """The one that searches, sorts and pages the tables of a page that has no server."""
    text = files("shadowprice.backtest").joinpath("tables.js").read_text("utf-8")
    return Script(text, base64.b64encode(hashlib.sha256(text.encode()).digest()).decode())


def render(package: str, template: str, **values: Any) -> str:
    """The page that one of a package's templates makes of these values."""
    return _environment(package).get_template(template).render(values)


@functools.cache
def _environment(package: str) -> jinja2.Environment:
    loaders = [jinja2.PackageLoader(name, "") for name in (package, "shadowprice.backtest")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": figure, "rough": rough, "share": share}
    environment.filters["count"] = "{:,}".format
    environment.globals["ROWS"] = ROWS
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment
