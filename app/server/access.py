"""Who may call: anyone on this machine but a web page, or else whoever has a token for it."""

import base64
import contextlib
import ipaddress
from collections.abc import Mapping
from functools import lru_cache
from urllib.parse import urlsplit

from shadowprice.algos.base.errors import InputError
from shadowprice.server.refusal import Refusal
from shadowprice.server.tokens import TOKEN_VARIABLE, Role, Tokens

OPEN_PATHS = ("/health", "/live")
# Any other POST needs MANAGE, and whatever only reads needs READ.
_POST_ROLES = {
    "/explain": Role.READ,
    "/decide": Role.DECIDE,
    "/settle": Role.DECIDE,
    "/void": Role.DECIDE,
}


def is_loopback(host: str) -> bool:
    """Whether this is an address that only this machine can reach."""
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return False


def require_token(host: str, address: str, tokens: Tokens | None) -> None:
    """Refuse to listen beyond this machine without one."""
    if tokens is None and not is_loopback(address):
        raise InputError(
            f"--host {host} can be reached from other machines, so it needs a token: "
            f"set {TOKEN_VARIABLE}, or give --token-file"
        )


def check(method: str, path: str, headers: Mapping[bytes, bytes], tokens: Tokens | None) -> None:
    """Raise the refusal of a call that may not be made."""
    reads = method in ("GET", "HEAD")
    # Browsers name the page in every POST, and no page of ours makes one.
    if not reads and (b"origin" in headers or b"sec-fetch-site" in headers):
        raise Refusal(403, "a web page may not call this; call it from your own server")
    if reads and path in OPEN_PATHS:
        return
    if tokens is not None:
        _check_token(path, reads, headers.get(b"authorization", b""), tokens)
    elif not _is_local(headers.get(b"host", b"localhost")):
        # A page whose own name has been pointed at this machine would otherwise read the answers.
        raise Refusal(403, "without a token, the Host must be localhost or a loopback address")


def _check_token(path: str, reads: bool, authorization: bytes, tokens: Tokens) -> None:
    role = tokens.role_of(_offered(authorization, reads))
    if role is None:
        scheme = "Basic" if reads else "Bearer"
        raise Refusal(
            401,
            "send the header `Authorization: Bearer TOKEN`, with one of this server's tokens",
            {"www-authenticate": f'{scheme} realm="shadowprice"'},
        )
    needed = Role.READ if reads else _POST_ROLES.get(path, Role.MANAGE)
    if role < needed:
        raise Refusal(403, f"this needs a token with the role {needed!s}, not {role!s}")


@lru_cache(16)
def _is_local(host: bytes) -> bool:
    with contextlib.suppress(ValueError):
        name = urlsplit(f"//{host.decode()}").hostname or ""
        return name == "localhost" or is_loopback(name)
    return False


def _offered(authorization: bytes, reads: bool) -> bytes:
    scheme, _, value = authorization.partition(b" ")
    if scheme.lower() == b"bearer":
        return value.strip()
    # A browser asks for a password, and then sends it unasked. So that is good only for reading.
    if scheme.lower() == b"basic" and reads:
        with contextlib.suppress(ValueError):
            return base64.b64decode(value).partition(b":")[2]
    return b""
