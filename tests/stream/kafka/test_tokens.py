"""Where tokens come from. Every endpoint here is a server of the test's own, on loopback."""

import base64
import os
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import pytest

from shadowprice.stream.kafka import oauth
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.errors import AccessDenied, KafkaFailure

ROLE = "arn:aws:iam::123456789012:role/ads"
ASSUMED = b"""<AssumeRoleResponse><AssumeRoleResult><Credentials>
<AccessKeyId>OFROLE</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken>
</Credentials></AssumeRoleResult></AssumeRoleResponse>"""


@pytest.fixture
def endpoint(monkeypatch):
    """It gives its `answer`, a status and a body, and keeps the forms that it is sent."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            form = self.rfile.read(int(self.headers["Content-Length"]))
            server.forms.append(parse_qs(form.decode()))
            status, body = server.answer
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.forms = []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_valid_token_outlasts_its_endpoints_outage(endpoint, monkeypatch):
    source = oauth.OAuth(endpoint.url)

    def token_at(seconds, status, token=b""):
        endpoint.answer = status, b'{"access_token": "%b", "expires_in": 100}' % token
        monkeypatch.setattr(time, "time", lambda: 2e9 + seconds)
        return source.token()[0]

    assert token_at(0, 200, b"first") == "first"
    assert [token_at(seconds, 503) for seconds in (60, 61, 99)] == ["first"] * 3
    assert len(endpoint.forms) == 3
    with pytest.raises(KafkaFailure, match="503"):
        token_at(101, 503)
    assert token_at(102, 200, b"second") == "second"
    with pytest.raises(AccessDenied):
        token_at(160, 401)


@pytest.mark.parametrize(
    ("option", "key"),
    [("", "OFDEFAULT"), ('awsProfileName="ads"', "OFPROFILE"), (f'awsRoleArn="{ROLE}"', "OFROLE")],
)
def test_msks_token_is_signed_by_whom_the_properties_name(
    endpoint, tmp_path, monkeypatch, option, key
):
    pytest.importorskip(oauth.MSK_SIGNER, reason="needs the extra `msk`")
    (tmp_path / "credentials").write_text(
        "[default]\naws_access_key_id=OFDEFAULT\naws_secret_access_key=s\n"
        "[ads]\naws_access_key_id=OFPROFILE\naws_secret_access_key=s\n"
    )
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_SHARED_CREDENTIALS_FILE": tmp_path / "credentials",
        "AWS_CONFIG_FILE": tmp_path / "none",
        "BOTO_CONFIG": tmp_path / "none",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": endpoint.url,
        "AWS_DEFAULT_REGION": "eu-west-1",
    }.items():
        monkeypatch.setenv(name, str(value))
    endpoint.answer = 200, ASSUMED
    (tmp_path / "client.properties").write_text(
        "security.protocol=SASL_SSL\nsasl.mechanism=AWS_MSK_IAM\n"
        f"sasl.jaas.config=software.amazon.msk.auth.iam.IAMLoginModule required {option};"
    )
    token, _ = Connection("127.0.0.1:9098", tmp_path / "client.properties").security().oauth.token()
    signed = parse_qs(urlparse(base64.urlsafe_b64decode(f"{token}===").decode()).query)
    assert signed["X-Amz-Credential"][0].startswith(f"{key}/")
    assert [form["RoleArn"] for form in endpoint.forms] == ([[ROLE]] if key == "OFROLE" else [])
