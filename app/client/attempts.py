"""When a call is tried again, and where. Nothing here waits or sends, so both clients share it."""

import random
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import httpx2
import msgspec

from shadowprice.algos.base import validation
from shadowprice.algos.base.errors import Failure, InputError

# Within the 60 s for which a server remembers a decision by default.
TIMEOUT_S = 45.0
_CONNECT_S = 2.0
_ATTEMPT_S = 8.0  # A front gives up after 5 s.
_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2.0
_BAD_INPUT = (400, 413)
_PASSING = (408, 429, 502, 503, 504)  # of the server, or of a proxy before it
_QUOTED_CHARACTERS = 200


class Addresses:
    """The servers of a client. It stays with one for as long as that answers."""

    def __init__(self, url: str | Sequence[str]) -> None:
        urls = [url] if isinstance(url, str) else url
        if not isinstance(urls, Sequence) or not urls:
            raise InputError("the client: url must be an address, or a list of them")
        self.urls = [_checked_url(each) for each in urls]
        self.preferred = 0


class Attempt(NamedTuple):
    """Wait so long, and then send the call there."""

    pause_s: float
    url: str
    timeout: httpx2.Timeout


class Attempts:
    """The attempts at one call: each address in turn, with a pause after each round."""

    def __init__(self, addresses: Addresses, timeout_s: float, advice: str) -> None:
        self._addresses = addresses
        self._timeout_s = timeout_s
        self._advice = advice
        self._end = time.monotonic() + timeout_s
        self._at = addresses.preferred
        self._failures = 0
        self._backoff_s = _FIRST_PAUSE_S
        self._retry_after_s = 0.0
        self._last_cause = ""

    def next(self) -> Attempt:
        """The next attempt. Raises Failure once the time is up."""
        urls = self._addresses.urls
        round_is_over = self._failures > 0 and self._failures % len(urls) == 0
        pause_s = self._pause_s() if round_is_over else 0.0
        left_s = self._end - time.monotonic() - pause_s
        if left_s <= 0:
            cause = f"no answer within {self._timeout_s:g} s; at last, {self._last_cause}"
            raise Failure(f"{cause}{self._advice}")
        # A server that hangs must leave time for the others.
        share_s = min(left_s, _ATTEMPT_S, self._timeout_s / len(urls))
        timeout = httpx2.Timeout(share_s, connect=min(share_s, _CONNECT_S))
        return Attempt(pause_s, urls[self._at], timeout)

    def _pause_s(self) -> float:
        """Exponential backoff with jitter, on top of what a server has asked for."""
        pause_s = self._retry_after_s + random.uniform(self._backoff_s / 2, self._backoff_s)
        self._backoff_s = min(2 * self._backoff_s, _LONGEST_PAUSE_S)
        self._retry_after_s = 0.0
        return pause_s

    def failed(self, cause: object) -> None:
        """Note why the latest attempt got no answer, and turn to the next address."""
        urls = self._addresses.urls
        self._last_cause = f"{urls[self._at]}: {str(cause) or type(cause).__name__}"
        self._failures += 1
        self._at = (self._at + 1) % len(urls)
        self._addresses.preferred = self._at

    def answer_in(self, response: httpx2.Response) -> Any:
        """The JSON of an answer, or None if another attempt is due. Raises any other refusal."""
        status = response.status_code
        if status == 200:
            return _decoded(response)
        cause = _cause_in(response)
        if status in _BAD_INPUT:
            raise InputError(cause)
        if status not in _PASSING:
            raise Failure(f"{response.url} answered {status}: {cause}")
        self.failed(f"{status}, {cause}")
        if (seconds := response.headers.get("retry-after", "")).isdecimal():
            self._retry_after_s = float(seconds)
        return None


def checked_timeout(timeout: float) -> float:
    """A client's `timeout`, in seconds."""
    return validation.number("the client", "timeout", timeout, 0.001)


def settings(token: str | None) -> dict[str, Any]:
    """The keywords of either HTTP client. Proxies that the environment names are not used."""
    headers = {"content-type": "application/json"}
    if token is not None:
        words = token.split() if isinstance(token, str) else []
        if len(words) != 1 or not (words[0].isascii() and words[0].isprintable()):
            raise InputError("the client: a token is ASCII text with no spaces")
        headers["authorization"] = f"Bearer {words[0]}"
    limits = httpx2.Limits(max_connections=None, max_keepalive_connections=100, keepalive_expiry=60)
    return {"headers": headers, "limits": limits, "trust_env": False}


def _checked_url(given: object) -> str:
    """The error leaves the address out, since it may hold a secret."""
    try:
        url = httpx2.URL(given) if isinstance(given, str) else None
    except httpx2.InvalidURL:
        url = None
    if url is None or url.scheme not in ("http", "https") or not url.host:
        raise InputError("the client: an address is like http://127.0.0.1:8000")
    if url.userinfo or url.query or url.fragment:
        raise InputError("the client: an address has no password or query; give `token` instead")
    return str(url).rstrip("/")


def _decoded(response: httpx2.Response) -> Any:
    try:
        answer = msgspec.json.decode(response.content)
    except ValueError:
        answer = None
    if not isinstance(answer, dict | list):
        raise Failure(f"{response.url} is not a shadowprice server: its answer is not JSON")
    return answer


def _cause_in(response: httpx2.Response) -> str:
    try:
        return str(msgspec.json.decode(response.content)["cause"])
    except (ValueError, LookupError, TypeError):
        return response.text[:_QUOTED_CHARACTERS].strip() or response.reason_phrase
