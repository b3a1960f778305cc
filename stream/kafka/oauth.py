"""Tokens for SASL/OAUTHBEARER: from an OAuth 2 endpoint or a file, or signed for Amazon MSK."""

import base64
import http.client
import importlib
import json
import logging
import time
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import dataclass, field
from typing import NamedTuple

from shadowprice.stream.kafka.errors import AccessDenied, KafkaFailure

log = logging.getLogger(__name__)

MSK_SIGNER = "aws_msk_iam_sasl_signer"
_TIMEOUT_S = 5.0
_UNSTATED_LIFETIME_S = 60.0
_RETRY_S = 10.0


class _Kept(NamedTuple):
    """Times are seconds since 1970."""

    token: str
    renew_at: float
    expires_at: float


# Every connection asks for a token, so one is kept for half its life.
_KEPT: dict["OAuth", _Kept] = {}


@dataclass(frozen=True)
class OAuth:
    """The client credentials grant. A `file:` URL holds the token itself."""

    url: str
    client: str = ""
    secret: str = field(default="", repr=False)
    scope: str = ""
    extensions: dict[str, str] = field(default_factory=dict, hash=False)

    def token(self) -> tuple[str, float]:
        """A token, and when it expires in seconds since 1970."""
        kept = _KEPT.get(self)
        if kept is None or time.time() >= kept.renew_at:
            kept = _KEPT[self] = self._renewed(kept)
        return kept.token, kept.expires_at

    def _renewed(self, old: _Kept | None) -> _Kept:
        """A new token, or the old one while that is valid and the endpoint is down."""
        asked_at = time.time()
        try:
            token, lifetime_s = self._fetch()
        except KafkaFailure as error:
            left_s = old.expires_at - time.time() if old else 0
            if old is None or left_s <= 0 or isinstance(error, AccessDenied):
                raise
            log.warning("%s; the last one is valid for another %.0f s", error, left_s)
            return old._replace(renew_at=time.time() + min(_RETRY_S, left_s / 2))
        return _Kept(token, asked_at + lifetime_s / 2, asked_at + lifetime_s)

    def _fetch(self) -> tuple[str, float]:
        form = {"grant_type": "client_credentials"} | ({"scope": self.scope} if self.scope else {})
        request = urllib.request.Request(self.url, urllib.parse.urlencode(form).encode())
        login = base64.b64encode(f"{self.client}:{self.secret}".encode()).decode()
        request.add_unredirected_header("Authorization", f"Basic {login}")
        try:
            with urllib.request.urlopen(request, timeout=_TIMEOUT_S) as response:
                text = response.read().decode().strip()
            answer = {"access_token": text} if self.url.startswith("file:") else json.loads(text)
            return answer["access_token"], float(answer.get("expires_in", _UNSTATED_LIFETIME_S))
        except (OSError, http.client.HTTPException, ValueError, KeyError, TypeError) as error:
            refused = isinstance(error, urllib.error.HTTPError) and error.code in (400, 401, 403)
            kind = AccessDenied if refused else KafkaFailure
            raise kind(f"no token from {self.url}: {error!r}") from None


@dataclass(frozen=True)
class MskToken(OAuth):
    """AWS's signer finds the credentials as boto3 does. `scope` is the region."""

    profile: str = ""
    role: str = ""  # to assume, as an ARN
    session: str = ""  # the name under which it is assumed

    def _fetch(self) -> tuple[str, float]:
        signer = importlib.import_module(f"{MSK_SIGNER}.MSKAuthTokenProvider")
        try:
            if self.role:
                signed = signer.generate_auth_token_from_role_arn(
                    self.scope, self.role, self.session
                )
            elif self.profile:
                signed = signer.generate_auth_token_from_profile(self.scope, self.profile)
            else:
                signed = signer.generate_auth_token(self.scope)
        except Exception as error:
            raise KafkaFailure(f"no token for MSK: {error!r}") from None
        token, expiry_ms = signed
        return token, expiry_ms / 1000 - time.time()
