import importlib.util
import pickle
import uuid

import pytest
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern
from kafka.admin import ACLResourcePatternType as Pattern
from kafka.admin import ResourceType as Resource

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.kafka.connection import Connection
from shadowprice.stream.kafka.consumer import Reader
from shadowprice.stream.kafka.errors import AccessDenied, KafkaFailure
from shadowprice.stream.kafka.groups import Groups
from shadowprice.stream.kafka.producer import Sender, TransactionalWriter
from shadowprice.stream.kafka.provision import create_topics
from shadowprice.stream.kafka.topics import Outgoing, Topics
from tests.secure_broker import make_certificate, token, token_endpoint
from tests.stream.kafka.support import PATIENCE_S, admin, committed, eventually

SASL = "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\n"
TLS = "security.protocol=SSL\n"
MSK = "security.protocol=SASL_SSL\nsasl.mechanism=AWS_MSK_IAM\nsasl.jaas.config=IAMLoginModule"


@pytest.fixture
def with_properties(tmp_path, client):
    def connection(text, bootstrap="127.0.0.1:9092"):
        (tmp_path / "client.properties").write_text(text)
        return Connection(bootstrap, tmp_path / "client.properties", client)

    return connection


def login(broker, **changes):
    """Properties in librdkafka's spelling."""
    settings = {
        "security.protocol": "sasl_ssl",
        "sasl.mechanisms": "SCRAM-SHA-512",
        "sasl.username": "alice",
        "sasl.password": broker.password,
        "ssl.ca.location": broker.certificate,
        **{key.replace("_", "."): value for key, value in changes.items()},
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


def use_everything(connection, job=None):
    topics = Topics(job or uuid.uuid4().hex)
    create_topics(connection, topics, 1)
    with Sender(connection) as sender, TransactionalWriter(connection, topics.job) as writer:
        sender.send(Outgoing(topics.requests, None, None, b"request"))
        decision = Outgoing(topics.decisions, 0, None, b"decision")
        writer.commit([decision])
    with Groups(connection) as groups:
        groups.set_group(topics.job, {(topics.requests, 0): 1})
    return committed(connection, topics.requests) + committed(connection, topics.decisions)


def test_javas_syntax_is_understood(with_properties):
    security = with_properties(
        "# comment \\\n! another\n\nsecurity.protocol : SASL_PLAINTEXT\r\nsasl.mechanism PLAIN\n"
        "sasl.jaas.config = org.apache.kafka.common.security.plain.PlainLoginModule required \\\n"
        "   username='b\\u00e9a' \\\n"
        '   password="a=b; \\\\"c#";\n'
    ).security()
    login = [security.settings[f"sasl.{key}"] for key in ("mechanism", "username", "password")]
    assert login == ["PLAIN", "béa", 'a=b; "c#']


def test_the_environment_overrides_the_file_and_no_copy_holds_it(with_properties, monkeypatch):
    monkeypatch.setenv("SHADOWPRICE_KAFKA_SASL_PASSWORD", "hunter2")
    monkeypatch.setenv("SHADOWPRICE_KAFKA_SERVICE_HOST", "set by Kubernetes")
    connection = with_properties(f"{SASL}sasl.username=bob\nsasl.password=old")
    assert connection.security().settings["sasl.password"] == "hunter2"
    assert "hunter2" not in f"{connection} {connection.security()} {pickle.dumps(connection)}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{SASL}sasl.pasword=hunter2", r"client.properties, line 3: sasl.pasword: not supported"),
        (f"{SASL}hunter2", "line 3: not a setting"),
        (f"{SASL}sasl.password=hunter2", "line 2: sasl.mechanism: needs a username"),
        (f"{SASL}sasl.jaas.config=Krb5LoginModule key=hunter2;", "must name ScramLoginModule"),
        ("security.protocol=SASL_SSL\nsasl.mechanism=GSSAPI", "line 2: .*must be one of SCRAM"),
        ("security.protocol=SASL_SSL", "needs sasl.mechanism"),
        ("sasl.password=hunter2", "no effect with PLAINTEXT: set security.protocol"),
        (f"{MSK} awsRoleSecretAccessKey=hunter2;", "line 3: .*awsRoleSecretAccessKey is not supp"),
        (f"{MSK} awsRoleArn=a awsProfileName=b;", "line 3: .*AWS_PROFILE"),
        (f"{TLS}ssl.truststore.type=JKS", "line 2: .*only PEM.*keytool"),
        (f"{TLS}ssl.truststore.password=hunter2", "line 2: .*only PEM"),
        (f"{TLS}ssl.truststore.location=client.properties", "holds no certificate"),
        (f"{TLS}ssl.truststore.certificates=hunter2", "holds no certificate"),
        (f"{TLS}ssl.keystore.location=hunter2", "line 2: .*cannot read the file"),
        (f"{TLS}ssl.crl.location=hunter2", "line 2: ssl.crl.location: not supported"),
        ("security.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER", "needs a URL in sasl.oauth"),
    ],
)
def test_bad_settings_are_named_without_their_values(with_properties, text, message, monkeypatch):
    monkeypatch.setenv("AWS_DEFAULT_REGION", "eu-west-1")
    with pytest.raises(InputError, match=message) as caught:
        with_properties(text).security()
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("address", ["", "broker", "broker:0", "a:1,b", "bob:hunter2@broker:9092"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(InputError, match="HOST:PORT") as caught:
        Connection(address)
    assert "hunter2" not in str(caught.value)


def test_a_vendors_file_is_used_and_the_rest_of_it_named(with_properties):
    connection = with_properties(
        f"bootstrap.servers=SASL_SSL://a.example:9092, b.example:9092\n{SASL}"
        "sasl.username=key\nsasl.password=hunter2\nclient.id=ccloud-1\nacks=all\n"
        "session.timeout.ms=45000\nclient.dns.lookup=use_all_dns_ips\n"
        "schema.registry.url=https://a.example\nbasic.auth.user.info=key:hunter2\n",
        bootstrap="",
    )
    assert connection.bootstrap == "a.example:9092,b.example:9092"
    assert connection.security().settings["client.id"] == "ccloud-1"
    assert connection.ignored() == [
        "acks",
        "basic.auth.user.info",
        "client.dns.lookup",
        "schema.registry.url",
        "session.timeout.ms",
    ]


def test_the_default_client_is_the_fastest_that_is_installed(monkeypatch):
    assert Connection("a:1").client == "confluent"
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name == "kafka")
    assert Connection("a:1").client == "kafka-python"
    with pytest.raises(InputError, match=r"not installed: pip install '.\[confluent\]'"):
        Connection("a:1", client="confluent")


def test_msks_properties_are_understood(with_properties, monkeypatch):
    """Only the settings are read: no client is opened, and no credentials are looked for."""
    connection = with_properties(
        "security.protocol=SASL_SSL\nsasl.mechanism=AWS_MSK_IAM\n"
        "sasl.jaas.config=software.amazon.msk.auth.iam.IAMLoginModule required;\n"
        "sasl.client.callback.handler.class=software.amazon.msk.auth.iam.IAMClientCallbackHandler",
        "b-1.ads.abc123.c2.kafka.eu-west-1.amazonaws.com:9098",
    )
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"line 2: .*pip install '.\[msk\]'"):
        connection.security()
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: True)
    security = connection.security()
    assert security.settings["sasl.mechanism"] == "OAUTHBEARER"
    assert security.oauth.scope == "eu-west-1"


@pytest.mark.slow
def test_oauth_logs_in_with_a_token_from_an_endpoint_or_a_file(
    secure_broker, with_properties, tmp_path, monkeypatch
):
    def connection(url, more=""):
        text = (
            "security.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER\n"
            f"ssl.ca.location={secure_broker.certificate}\n"
            f"sasl.oauthbearer.token.endpoint.url={url}\n{more}"
        )
        return with_properties(text, secure_broker.bootstrap)

    create_topics(Connection(secure_broker.plaintext), topics := Topics(uuid.uuid4().hex), 1)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    jaas = "sasl.jaas.config=OAuthBearerLoginModule required clientId=alice scope=ads "
    with token_endpoint("hunter2") as (url, forms):
        alice = connection(url, f"{jaas} clientSecret=hunter2 extension_pool=p;")
        with TransactionalWriter(alice, topics.job) as writer:
            writer.commit([Outgoing(topics.decisions, 0, None, b"decision")])
        assert committed(alice, topics.decisions) == [b"decision"]
        assert forms == [b"grant_type=client_credentials&scope=ads"]
        with pytest.raises(AccessDenied, match=r"no token from .*401"):
            Reader(connection(url, "sasl.oauthbearer.client.secret=wrong"))
    (tmp_path / "expired").write_text(token("alice", -3600))
    with pytest.raises(AccessDenied, match="or the token"):
        Reader(connection((tmp_path / "expired").as_uri()))


def test_every_client_works_over_tls_and_scram(secure_broker, client):
    connection = Connection(secure_broker.bootstrap, secure_broker.properties, client)
    assert use_everything(connection) == [b"request", b"decision"]


@pytest.mark.parametrize("mechanism", ["SCRAM-SHA-256", "PLAIN"])
def test_debug_logs_hold_no_secret(secure_broker, with_properties, caplog, mechanism):
    caplog.set_level(1)
    text = login(secure_broker, sasl_mechanisms=mechanism)
    assert use_everything(with_properties(text, secure_broker.bootstrap))
    # The second starts SCRAM's proof, which allows offline guessing.
    assert [x for x in caplog.messages if secure_broker.password in x or "c=biws" in x] == []


def test_a_client_certificate_logs_in_and_is_demanded(secure_broker, with_properties):
    inline = secure_broker.certificate.read_text().replace("\n", " \\\n")
    trusting = f"{TLS}ssl.truststore.certificates={inline}\n"
    identified = f"{trusting}ssl.keystore.location={secure_broker.keystore}"
    assert use_everything(with_properties(identified, secure_broker.mutual_tls))
    with pytest.raises(AccessDenied, match="certificate"):
        Reader(with_properties(trusting, secure_broker.mutual_tls))


def test_a_refused_login_says_why_without_retrying(secure_broker, with_properties, tmp_path):
    stranger, _ = make_certificate(tmp_path)
    by_name = secure_broker.bootstrap.replace("127.0.0.1", "localhost")
    for text, bootstrap, message in [
        (login(secure_broker, sasl_password="hunter2"), None, "password.*invalid credentials"),
        (login(secure_broker, ssl_ca_location=stranger), None, "certificate is not trusted"),
        (login(secure_broker), by_name, "certificate is not trusted"),
    ]:
        with pytest.raises(AccessDenied, match=message):
            Reader(
                with_properties(text, bootstrap or secure_broker.bootstrap), deadline_s=PATIENCE_S
            )


def test_a_port_that_needs_tls_is_hinted_at(secure_broker, with_properties):
    with pytest.raises(KafkaFailure, match=r"security\.protocol"):
        Reader(with_properties("", secure_broker.bootstrap), deadline_s=1)


def test_the_documented_acls_are_needed_and_enough(secure_broker, with_properties):
    job = uuid.uuid4().hex
    bob = with_properties(login(secure_broker, sasl_username="bob"), secure_broker.bootstrap)
    with pytest.raises(AccessDenied, match=r"(?i)Topic_?Authorization"):
        create_topics(bob, Topics(job), 1)
    with pytest.raises(AccessDenied, match=r"(?i)Transactional_?Id_?Authorization"):
        TransactionalWriter(bob, job)
    rights = {
        Resource.TOPIC: ["READ", "WRITE", "CREATE", "DESCRIBE_CONFIGS"],
        Resource.TRANSACTIONAL_ID: ["WRITE"],
        Resource.GROUP: ["READ"],
    }
    acls = [
        ACL(
            "User:bob",
            "*",
            ACLOperation[operation],
            ACLPermissionType.ALLOW,
            ResourcePattern(resource, job, Pattern.PREFIXED),
        )
        for resource, operations in rights.items()
        for operation in operations
    ]
    with admin(Connection(secure_broker.plaintext)) as client:
        client.create_acls(acls)

    def allowed():
        try:
            return use_everything(bob, job)
        except AccessDenied:
            return None  # The broker has not heard of the ACLs yet.

    assert eventually(allowed) == [b"request", b"decision"]
