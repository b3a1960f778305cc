"""Tokens for SASL/OAUTHBEARER: from an OAuth 2 endpoint or a file, or signed for Amazon MSK."""

import base64
import importlib
import json
import time
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import dataclass, field

from shadowprice.stream.kafka.errors import AccessDenied, KafkaFailure

MSK_SIGNER = "aws_msk_iam_sasl_signer"
_TIMEOUT_S = 5.0
_UNSTATED_LIFETIME_S = 60.0
# Every connection asks for a token, so one is kept for half its life.
_KEPT: dict[tuple[str, ...], tuple[float, str, float]] = {}


@dataclass(frozen=True)
class OAuth:
    """The client credentials grant. A `file:` URL holds the token itself."""

    url: str
    client: str = ""
    secret: str = field(default="", repr=False)
    scope: str = ""
    extensions: dict[str, str] = field(default_factory=dict)

    def token(self) -> tuple[str, float]:
        """A token, and when it expires in seconds since 1970."""
        key = (self.url, self.client, self.secret, self.scope)
        now = time.time()
        if key not in _KEPT or now > _KEPT[key][0]:
            token, lifetime_s = self._fetch()
            _KEPT[key] = now + lifetime_s / 2, token, now + lifetime_s
        return _KEPT[key][1:]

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
        except (OSError, ValueError, KeyError, TypeError) as error:
            refused = isinstance(error, urllib.error.HTTPError) and error.code in (400, 401, 403)
            kind = AccessDenied if refused else KafkaFailure
            raise kind(f"no token from {self.url}: {error!r}") from None


class MskToken(OAuth):
    """AWS's signer finds the credentials as boto3 does. `scope` is the region."""

    def _fetch(self) -> tuple[str, float]:
        signer = importlib.import_module(MSK_SIGNER).MSKAuthTokenProvider
        try:
            token, expiry_ms = signer.generate_auth_token(self.scope)
        except Exception as error:
            raise KafkaFailure(f"no token for MSK: {error!r}") from None
        return token, expiry_ms / 1000 - time.time()
