"""Tokens and their roles, from a file that may change while the server runs."""

import hashlib
import logging
import math
import os
import time
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from shadowprice.algos.base.errors import InputError

log = logging.getLogger(__name__)

TOKEN_VARIABLE = "SHADOWPRICE_TOKEN"
RELOAD_S = 1.0
# A token that is not known may just have been added, so the file is then read sooner.
_RELOAD_FOR_UNKNOWN_S = 0.05
_SHORTEST_TOKEN = 16


class Role(IntEnum):
    """Each may do all that those before it may."""

    READ = 1
    DECIDE = 2
    MANAGE = 3

    def __str__(self) -> str:
        return self.name.lower()


_ROLES = {str(role).encode(): role for role in Role}


class _Listing(NamedTuple):
    """What a text says. No fault quotes it, since any word of it may be a token."""

    roles: dict[bytes, Role]  # by the token's digest, so that a lookup's time gives nothing away
    faults: list[str]


class Tokens:
    """A text has a line for each token: `ROLE TOKEN`, or only the token for all rights."""

    def __init__(self, place: str, text: bytes, file: Path | None = None) -> None:
        listing = _parse(text)
        if listing.faults:
            raise InputError(f"{place}: {listing.faults[0]}")
        self._roles = listing.roles
        self._file = file
        self._text: bytes | None = text  # None while the file cannot be read
        self._read_at = -math.inf

    def role_of(self, token: bytes) -> Role | None:
        """None for a token that is not listed."""
        digest = _digest(token)
        interval_s = RELOAD_S if digest in self._roles else _RELOAD_FOR_UNKNOWN_S
        if self._file and time.monotonic() > self._read_at + interval_s:
            self._reload(self._file)
        return self._roles.get(digest)

    def _reload(self, file: Path) -> None:
        """A bad line does not hold up the rest, so a token that was taken out is always revoked."""
        self._read_at = time.monotonic()
        try:
            text = file.read_bytes()
        except OSError as error:
            if self._text is not None:
                log.warning("--token-file cannot be read, so its tokens stay: %s", error.strerror)
            self._text = None
            return
        if text == self._text:
            return
        self._text = text
        self._roles, faults = _parse(text)
        for fault in faults:
            log.warning("--token-file: %s", fault)
        log.info("--token-file has changed, and tokens in force: %d", len(self._roles))


def read_tokens(file: str | None) -> Tokens | None:
    """From a file, or else the environment. There is no flag for one, since `ps` shows flags."""
    if not file:
        text = os.environb.get(TOKEN_VARIABLE.encode())
        return None if text is None else Tokens(TOKEN_VARIABLE, text)
    try:
        text = Path(file).read_bytes()
    except OSError as error:
        # The name is left out, in case it is the token itself.
        raise InputError(f"--token-file: cannot be read: {error.strerror}") from None
    return Tokens("--token-file", text, Path(file))


def _parse(text: bytes) -> _Listing:
    listing = _Listing({}, [])
    one_word = len(text.split()) == 1  # which is a token, whatever it begins with
    for number, line in enumerate(text.splitlines(), 1):
        words = line.split()
        if not words or (words[0].startswith(b"#") and not one_word):
            continue
        try:
            role, digest = _entry(words)
        except InputError as error:
            listing.faults.append(f"line {number}: {error}")
            continue
        if listing.roles.setdefault(digest, role) != role:
            listing.faults.append(f"line {number}: an earlier line gives this token another role")
    if not listing.roles and not listing.faults:
        listing.faults.append(f"there is no token, of {_SHORTEST_TOKEN} or more characters")
    return listing


def _entry(words: list[bytes]) -> tuple[Role, bytes]:
    *before, token = words
    role = _ROLES.get(b" ".join(before)) if before else Role.MANAGE
    if role is None:
        raise InputError("expected a token with no spaces, alone or after read, decide or manage")
    if len(token) < _SHORTEST_TOKEN or not all(32 < byte < 127 for byte in token):
        raise InputError(
            f"a token needs {_SHORTEST_TOKEN} or more ASCII characters; "
            "make one with `openssl rand -hex 32`"
        )
    return role, _digest(token)


def _digest(token: bytes) -> bytes:
    return hashlib.sha256(token).digest()
