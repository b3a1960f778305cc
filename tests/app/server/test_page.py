"""The server in a browser: its status page, and another site's page that tries to edit it."""

import functools
import http.server
import re
import threading
from html.parser import HTMLParser

import pytest

from tests.browser import browsed
from tests.requests import request
from tests.servers import Server

HOSTILE = "<script>document.title = 'run'</script>"
# Every way that a page has to send a POST to another origin.
MEDDLER = """<!doctype html><body><iframe name="sink"></iframe>
<form method="post" action="URL/edit" enctype="text/plain" target="sink">
<input name='{"resource": "acme", "budget": 0, "id": "' value='"}'></form><script>
const edit = JSON.stringify({resource: "acme", budget: 0});
const ask = JSON.stringify({id: "z", options: [{id: "a", reward: 1, use: {acme: 1}}]});
document.forms[0].submit();
navigator.sendBeacon("URL/edit", edit);
Promise.allSettled([
  fetch("URL/edit", {method: "POST", mode: "no-cors", body: edit}),
  fetch("URL/decide", {method: "POST", mode: "no-cors", body: ask}),
  fetch("URL/edit", {method: "POST", body: edit, headers: {"content-type": "application/json"}}),
  fetch("URL/status"),
]).then(all => document.title = all.map(each => each.status).join());
</script>"""


class Rows(HTMLParser):
    """The text of each cell, by row."""

    def __init__(self, page):
        super().__init__()
        self.rows, self._within = [], False
        self.feed(page)

    def handle_starttag(self, tag, _):
        self.rows += [[]] * (tag == "tr")
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._within = True

    def handle_endtag(self, tag):
        self._within &= tag not in ("td", "th")

    def handle_data(self, text):
        if self._within:
            self.rows[-1][-1] += text


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    (folder / "problem.toml").write_text(f"""
        policy = "greedy"
        horizon = 100
        timezone = "Europe/Paris"
        [resources]
        acme = 200
        idle = 40
        "{HOSTILE}" = {{ budget = inf, daily_cap = 8 }}
    """)
    with Server(folder, folder / "problem.toml") as started:
        noon = {"time": "2026-03-02T12:00:00Z"}
        started.call("/decide", [request(at, (1, {"acme": 2.5}), **noon) for at in range(24)])
        started.call("/decide", request("last", (1, {HOSTILE: 2}), **noon))
        yield started


@pytest.mark.slow
def test_the_page_shows_spend_against_plan_and_names_stay_text(server, tmp_path):
    page = browsed(f"http://127.0.0.1:{server.port}/", tmp_path)
    head, *rows = Rows(page).rows
    shown = [[row[head.index(x)] for x in ("Spent", "Plan", "Pace", "Price")] for row in rows[:3]]
    assert shown == [["60", "50", "120%", "0"], ["0", "10", "0%", "0"], ["2", "-", "-", "0"]]
    assert [row[0] for row in rows[:3]] == ["acme", "idle", HOSTILE]
    assert rows[-1][:4] == [HOSTILE, "day 2026-03-02", "2", "8"]
    assert "2026-03-02 13:00:00 Europe/Paris" in page
    assert not re.search(r"<(script|form|a|link)\b", page)


@pytest.mark.slow
def test_a_page_of_another_origin_can_neither_edit_nor_spend_nor_read(server, tmp_path):
    (tmp_path / "index.html").write_text(MEDDLER.replace("URL", f"http://127.0.0.1:{server.port}"))
    before = server.call("/status")
    files = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), files) as site:
        threading.Thread(target=site.serve_forever).start()
        try:
            url = f"http://127.0.0.1:{site.server_port}/"
            page = browsed(url, tmp_path, "--virtual-time-budget=5000")
        finally:
            site.shutdown()
    # The first two reached the server, and were answered.
    assert "<title>fulfilled,fulfilled,rejected,rejected</title>" in page
    assert server.call("/status") == before
