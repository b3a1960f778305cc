"""Another site's page, which tries to edit the server from a browser."""

import functools
import http.server
import threading

import pytest

from tests.browser import browsed
from tests.servers import Server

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


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    (folder / "problem.toml").write_text('policy = "greedy"\nresources.acme = 200')
    with Server(folder, folder / "problem.toml") as started:
        yield started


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
