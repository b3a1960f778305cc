"""The rules for addresses and tokens, and the bounds on waiting. Nothing here listens."""

import asyncio
import contextlib
import json
import threading

import pytest

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.cli import main
from shadowprice.commands import serve
from shadowprice.durable.folder import Folder
from shadowprice.durable.store import Store
from shadowprice.server import calls, gate
from shadowprice.server.folder_backend import FolderBackend
from shadowprice.server.routes import application
from tests.requests import request


@pytest.mark.parametrize(
    ("flags", "token", "result"),
    [
        ([], None, "127.0.0.1"),
        (["--host", "localhost"], None, "127.0.0.1"),
        (["--host", "0.0.0.0"], None, "needs a token"),
        (["--host", "::"], None, "needs a token"),
        (["--host", "0.0.0.0"], "", "16 or more"),
        (["--host", "0.0.0.0"], "short-secret", "16 or more"),
        (["--host", "0.0.0.0"], "a-secret-that-is-long", "0.0.0.0"),
        (["--host", "0.0.0.0", "--token-file", "token"], None, "0.0.0.0"),
        (["--token-file", "a-secret-that-is-long"], None, "cannot be read"),
        (["--port", "70000"], None, "--port must be"),
    ],
)
def test_any_address_but_loopback_needs_a_token(
    flags, token, result, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(serve, "warm", lambda _: None)
    monkeypatch.setattr(serve, "listen", lambda app, family, address: print(address[0]))
    monkeypatch.delenv("SHADOWPRICE_TOKEN", raising=False)
    if token is not None:
        monkeypatch.setenv("SHADOWPRICE_TOKEN", token)
    (tmp_path / "p.toml").write_text("horizon = 9\nresources = { x = 1 }")
    (tmp_path / "token").write_text("a-secret-that-is-long\n")
    code = main(["serve", "--problem", "p.toml", "--state", "state", *flags])
    out, err = capsys.readouterr()
    assert (code, result in (err if code else out)) == (0 if result[-1].isdigit() else 2, True)
    assert "secret" not in out + err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("serve --problem p.toml", "give --problem and --state, or else --job"),
        ("serve --job ads --bootstrap 127.0.0.1:1 --state s", "--state is not for --job"),
        ("serve --problem p.toml --state s --bootstrap 127.0.0.1:1", "--bootstrap needs --job"),
        ("move --state . --job ads --bootstrap 127.0.0.1:1", "is not a server's folder"),
    ],
)
def test_a_folder_and_a_job_are_not_mixed_up(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    assert (cause in capsys.readouterr().err, list(tmp_path.iterdir())) == (True, [])


@pytest.fixture
def app(tmp_path):
    problem = ProblemSpec("test", {"policy": "greedy", "horizon": 9}, [("test", "x", 99)])
    with contextlib.closing(Store(tmp_path, problem, 60)) as store:
        yield application(FolderBackend(store), None)


async def status_of(app, path, body=None, whole=True):
    incoming, sent = asyncio.Queue(), asyncio.Queue()
    incoming.put_nowait(
        {"type": "http.request", "body": json.dumps(body).encode(), "more_body": not whole}
    )
    scope = {"type": "http", "method": "POST" if body else "GET", "path": path, "headers": []}
    await app(scope, incoming.get, sent.put)
    return sent.get_nowait()["status"]


@pytest.mark.parametrize(("module", "bound"), [(gate, "MOST_CALLS"), (calls, "MOST_WAITING")])
def test_past_the_bound_a_call_is_refused_while_the_disk_stalls(module, bound, app, monkeypatch):
    stalled, append = threading.Event(), Folder.append
    monkeypatch.setattr(Folder, "append", lambda *given: stalled.wait(60) and append(*given))
    monkeypatch.setattr(module, bound, 3)
    monkeypatch.setattr(gate, "_LINGER_S", 0)

    async def scenario():
        first = [asyncio.create_task(status_of(app, "/decide", request(at))) for at in range(3)]
        await asyncio.sleep(0)
        meanwhile = [await status_of(app, "/decide", request(3)), await status_of(app, "/live")]
        stalled.set()
        return meanwhile, await asyncio.gather(*first), await status_of(app, "/decide", request(3))

    assert asyncio.run(scenario()) == ([503, 200], [200] * 3, 200)


def test_a_body_that_never_ends_is_given_up_on(app, monkeypatch):
    monkeypatch.setattr(gate, "BODY_S", 0.01)
    monkeypatch.setattr(gate, "_LINGER_S", 0)
    assert asyncio.run(status_of(app, "/decide", request(1), whole=False)) == 408
