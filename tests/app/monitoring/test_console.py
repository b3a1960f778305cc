"""The console as a browser shows it, for an ad market and for a gateway of capped keys."""

import json
import math
import re
from html.parser import HTMLParser

import pytest

from shadowprice import Allocator, Problem
from shadowprice.cli import main
from shadowprice.monitoring.console import Host, console_page
from tests.app.monitoring import traffic
from tests.browser import browsed
from tests.servers import Server

HOSTILE = "<script>document.title = 'run'</script>&sort=x#"


class Page(HTMLParser):
    """The text of each cell by section and row, the links by their text, and the charts' lines."""

    def __init__(self, text):
        super().__init__()
        self.text, self.rows, self.links, self.lines = text, {}, {}, {}
        self._cell = self._link = None
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        keys = dict(attributes)
        assert tag not in ("script", "link", "img", "iframe")
        if tag == "section":
            self._section = keys["id"]
        elif tag == "tr":
            self.rows.setdefault(self._section, []).append([])
        elif tag in ("td", "th"):
            self._cell = self.rows[self._section][-1]
            self._cell.append("")
        elif tag == "a":
            assert keys["href"].startswith("?")
            self._link = keys["href"]
        elif tag == "polyline":
            self.lines.setdefault((self._section, keys["class"]), keys["points"].split())

    def handle_endtag(self, tag):
        self._cell = None if tag in ("td", "th") else self._cell
        self._link = None if tag == "a" else self._link

    def handle_data(self, text):
        if self._cell:
            self._cell[-1] += text
        if self._link:
            self.links[text] = self._link

    def column(self, heading, section="resources"):
        head, *rows = self.rows[section]
        return [row[head.index(heading)] for row in rows]


def browser_of(server, folder):
    return lambda link="": Page(browsed(f"http://127.0.0.1:{server.port}/{link}", folder))


@pytest.mark.slow
def test_an_ad_market_leads_with_why_campaigns_are_behind_and_keeps_its_charts(tmp_path):
    with Server(tmp_path, traffic.market_problem(tmp_path)) as server:
        traffic.send_market(server)
        visit = browser_of(server, tmp_path)
        page = visit()
        why = {name: text for name, _, text in page.rows["attention"]}
        assert why["Niche Knits"].startswith("Too few offers.")
        assert why["Budget Buses"].startswith("Outbid.")
        capped = re.fullmatch(r"Its caps allow no more.* for (\d+) of 900.", why["Capped Cola"])
        assert 0.95 * 7 * 40 < int(capped[1]) <= 7 * 40
        assert why["Paused Pizza"].startswith("Paused.")
        link = page.links["Capped Cola"]
        before = visit(link)
        assert before.column("Limit", "limits") == ["budget", "daily cap binds"]
        assert len(before.lines["spend", "main"]) > 3
        assert {("spend", "plan"), ("spend", "projected"), ("price", "main")} < before.lines.keys()
        server.process.terminate()
        server.process.wait()
        server.start()
        assert visit(link).lines == before.lines


@pytest.mark.slow
def test_a_gateway_of_500_keys_can_be_searched_sorted_and_paged(tmp_path, capsys):
    with Server(tmp_path, traffic.gateway_problem(tmp_path, HOSTILE)) as server:
        spend = traffic.send_gateway(server, HOSTILE)
        visit = browser_of(server, tmp_path)
        page = visit()
        assert "-" not in {cell for row in page.rows["resources"] for cell in row}
        full = sorted(name for name, amount in spend.items() if amount == traffic.DAILY_CAP)
        capped = visit(page.links[f"At a cap: {len(full)}"])
        assert sorted(capped.column("Resource")) == full
        assert set(capped.column("State")) == {"capped"}
        assert set(capped.column("Fullest limit")) == {"10,000 per day until 3 Mar 00:00"}
        first = visit(page.links["Spent"])
        second = visit(first.links["Next"])
        shown = [int(x.replace(",", "")) for each in (first, second) for x in each.column("Spent")]
        assert shown == sorted(spend.values(), reverse=True)[:50]
        assert visit("?search=KEY-49&sort=-name").column("Resource")[:2] == ["key-498", "key-497"]
        assert "Each user" not in (one := visit(page.links[HOSTILE])).text
        assert one.column("Left", "limits")[1] == "0"
        assert server.call("/?sort=height")[0] == server.call("/?resource=x")[0] == 400

        def status(*words):
            assert main(["status", *words]) == 0
            return capsys.readouterr().out

        url, folder = f"--url=http://127.0.0.1:{server.port}", f"--state={server.state}"
        assert json.loads(status(folder, "--json"))["spend"] == spend
        assert re.search(r"state: running.*\n(.*\n)+key-\d+ +capped", status(url))
        assert status(folder, full[0]) == status(url, full[0])
        server.kill()
        assert "state: not running" in status(folder)


def test_a_page_of_50_000_resources_is_small_and_reaches_the_last():
    resources = {f"r{at}": 1 + at for at in range(49_999)} | {"free": math.inf}
    view = Allocator(Problem(resources, horizon=10, policy="greedy"))._processor.view(0)
    page = Page(console_page(view, Host("big"), {"sort": "-budget", "page": "999999"}))
    assert page.column("Budget")[-2:] == ["49,999", "no limit"]
    assert "49,976 to 50,000 of 50,000" in page.text
    assert len(page.text) < 30_000
    assert "too little to draw" in console_page(view, Host("big"), {"resource": "free"})
