"""What each role may do, and a token file that changes."""

import pytest

from shadowprice import InputError
from shadowprice.server import access, tokens
from shadowprice.server.refusal import Refusal
from shadowprice.server.tokens import Role, read_tokens

READER = "secret-of-prometheus"
DECIDER = "secret-of-the-bidder"
MANAGER = "secret-of-the-office"
ALL = f"# who may call\nread {READER}\n\ndecide  {DECIDER}\r\nmanage {MANAGER}\n"


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(tokens, "RELOAD_S", -1)
    monkeypatch.setattr(tokens, "_RELOAD_FOR_UNKNOWN_S", -1)
    (tmp_path / "tokens").write_text(ALL)
    return tmp_path / "tokens"


def status(listed, call, token):
    try:
        access.check(*call.split(), {b"authorization": f"Bearer {token}".encode()}, listed)
    except Refusal as refusal:
        return refusal.status
    return 200


@pytest.mark.parametrize(
    ("calls", "statuses"),
    [
        (["GET /health", "GET /live"], [200, 200, 200, 200]),
        (["GET /", "GET /metrics", "HEAD /status", "POST /explain"], [401, 200, 200, 200]),
        (["POST /decide", "POST /settle", "POST /void"], [401, 403, 200, 200]),
        (["POST /edit", "POST /adjust", "POST /edit/", "PUT /new"], [401, 403, 403, 200]),
    ],
)
def test_each_role_may_do_what_those_before_it_may(calls, statuses, file):
    listed = read_tokens(str(file))
    for call in calls:
        assert [status(listed, call, x) for x in ("", READER, DECIDER, MANAGER)] == statuses


@pytest.mark.parametrize("token", [MANAGER, f"#{MANAGER}"])
def test_one_bare_token_has_all_rights(token, monkeypatch):
    monkeypatch.setenv("SHADOWPRICE_TOKEN", f" {token}\n")
    assert read_tokens(None).role_of(token.encode()) == Role.MANAGE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"read {READER}\nwrite {DECIDER}", "line 2: expected a token"),
        (f"{READER} read", "line 1: expected a token"),
        ("read secret", "line 1: a token needs 16"),
        (f"read {READER}\n{READER}", "line 2: an earlier line"),
        ("# only a comment", "there is no token"),
    ],
)
def test_a_bad_file_is_refused_at_the_start_and_never_quoted(text, cause, file):
    file.write_text(text)
    with pytest.raises(InputError, match=cause) as raised:
        read_tokens(str(file))
    assert "secret" not in str(raised.value)


def test_the_file_is_followed_as_it_changes(file, caplog):
    listed = read_tokens(str(file))

    def roles():
        return [listed.role_of(x.encode()) for x in (READER, DECIDER, MANAGER, f"#{MANAGER}")]

    file.write_text(f"manage {READER}\ndecied {DECIDER}\n#{MANAGER}")
    assert roles() == [Role.MANAGE, None, None, None]
    file.unlink()
    assert roles() == [Role.MANAGE, None, None, None]
    file.write_text("")
    assert roles() == [None] * 4
    file.write_text(ALL)
    assert roles() == [Role.READ, Role.DECIDE, Role.MANAGE, None]
    assert [x.levelname for x in caplog.records].count("WARNING") == 3
    assert "secret" not in caplog.text
