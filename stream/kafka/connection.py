"""Where Kafka is and how to log in, in a form that is safe to log and to send to an actor."""

import importlib.util
import os
import re
import ssl
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from shadowprice.algos.base.errors import InputError
from shadowprice.stream.kafka.client_properties import KEYS, PEM_CURE, Setting, read_settings
from shadowprice.stream.kafka.oauth import MSK_SIGNER, MskToken, OAuth
from shadowprice.stream.kafka.topics import CLIENTS

_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("SCRAM-SHA-256", "SCRAM-SHA-512", "PLAIN", "OAUTHBEARER", "AWS_MSK_IAM")
_MSK_USED = ("awsProfileName", "awsRoleArn", "awsRoleSessionName")
_MSK_HARMLESS = ("awsStsRegion", "awsDebugCreds", "awsMaxRetries", "awsMaxBackOffTimeMs")
_ADDRESS = re.compile(r"(?:\[[0-9A-Fa-f:.]+\]|[\w.-]+):(\d{1,5})", re.ASCII)
_JAAS_OPTION = re.compile(r"""(\w+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s;]+))""")


@dataclass(frozen=True)
class Security:
    """Resolved settings. They hold the secrets, so they stay in the process that read them."""

    settings: Mapping[str, str] = field(repr=False)  # in librdkafka's spelling
    tls: ssl.SSLContext | None
    oauth: OAuth | None

    @property
    def login(self) -> Hashable:
        """Equal for two clients that could stand in for each other."""
        return frozenset(self.settings.items()), self.oauth


@dataclass(frozen=True)
class Connection:
    """Broker addresses, and the path of a client properties file that each process reads itself."""

    bootstrap: str  # or empty, for those in the file
    properties: Path | None = None
    client: str = ""  # one of CLIENTS, or empty for the fastest that is installed

    def __post_init__(self) -> None:
        given = self.bootstrap
        if not given and (setting := read_settings(self.properties).get("bootstrap.servers")):
            given = setting.value
        if not given:
            raise InputError("name the brokers with --bootstrap HOST:PORT, or in bootstrap.servers")
        addresses = [re.sub(r"^[A-Z_]+://", "", each.strip()) for each in given.split(",")]
        for address in addresses:
            found = _ADDRESS.fullmatch(address)
            if not found or not 0 < int(found[1]) < 65536:
                shown = address.rpartition("@")[2]
                raise InputError(f"bootstrap address {shown!r} must be just HOST:PORT")
        installed = [name for name, module in CLIENTS.items() if importlib.util.find_spec(module)]
        if self.client and self.client not in installed:
            raise InputError(f"client {self.client} is not installed: pip install '.[confluent]'")
        object.__setattr__(self, "bootstrap", ",".join(addresses))
        object.__setattr__(self, "client", self.client or installed[0])
        if self.properties is not None:
            # An actor has another working directory.
            object.__setattr__(self, "properties", Path(self.properties).absolute())

    def ignored(self) -> list[str]:
        """The keys of the file that have no effect."""
        return sorted(read_settings(self.properties).keys() - set(KEYS))

    def security(self) -> Security:
        """Read the file and this process's environment, or raise InputError."""
        settings = read_settings(self.properties)
        protocol = _choice(settings, "security.protocol", _PROTOCOLS) or "PLAINTEXT"
        for key, setting in settings.items():
            # Going on would leave the user believing in a protection that is off.
            family = key.partition(".")[0].upper()
            if key in KEYS and family in ("SASL", "SSL") and family not in protocol.split("_"):
                raise setting.error(f"has no effect with {protocol}: set security.protocol")
        client_id = settings["client.id"].value if "client.id" in settings else "shadowprice"
        tls, secured = _tls(settings) if protocol.endswith("SSL") else (None, {})
        oauth, login = _sasl(settings, self.bootstrap) if "SASL" in protocol else (None, {})
        named = {"bootstrap.servers": self.bootstrap, "client.id": client_id}
        return Security(named | {"security.protocol": protocol} | secured | login, tls, oauth)


def _choice(settings: Mapping[str, Setting], key: str, choices: tuple[str, ...]) -> str | None:
    if key not in settings:
        return None
    if settings[key].value.upper() not in choices:
        raise settings[key].error(f"must be one of {', '.join(filter(None, choices))}")
    return settings[key].value.upper()


def _sasl(settings: Mapping[str, Setting], bootstrap: str) -> tuple[OAuth | None, dict[str, str]]:
    if not (mechanism := _choice(settings, "sasl.mechanism", _MECHANISMS)):
        cause = f"needs sasl.mechanism, one of {', '.join(_MECHANISMS)}"
        raise settings["security.protocol"].error(cause)
    jaas = settings.get("sasl.jaas.config")
    named = {"sasl.mechanism": mechanism}
    if mechanism == "AWS_MSK_IAM" or any("msk.auth.iam" in x.value for x in settings.values()):
        return _msk(settings["sasl.mechanism"], jaas, bootstrap), {"sasl.mechanism": "OAUTHBEARER"}
    if mechanism == "OAUTHBEARER":
        return _oauth(settings, jaas), named
    java = _jaas_options(jaas, "ScramLoginModule", "PlainLoginModule")
    for name, key in (("username", "sasl.username"), ("password", "sasl.password")):
        named[key] = settings[key].value if key in settings else java.get(name, "")
        if not named[key]:
            cause = f"needs a {name}: set {key}, or give it in sasl.jaas.config"
            raise (jaas or settings["sasl.mechanism"]).error(cause)
    return None, named


def _jaas_options(jaas: Setting | None, *modules: str) -> dict[str, str]:
    if jaas and not re.match(rf"\s*[\w.]*({'|'.join(modules)})\s", jaas.value):
        raise jaas.error(f"must name {' or '.join(modules)}")
    found = _JAAS_OPTION.findall(jaas.value if jaas else "")
    return {name: re.sub(r"\\(.)", r"\1", "".join(spellings)) for name, *spellings in found}


def _oauth(settings: Mapping[str, Setting], jaas: Setting | None) -> OAuth:
    java = _jaas_options(jaas, "OAuthBearerLoginModule")
    given = {key.removeprefix("sasl.oauthbearer."): each.value for key, each in settings.items()}
    if not re.match("https?://|file:", url := given.get("token.endpoint.url", "")):
        raise settings["sasl.mechanism"].error("needs a URL in sasl.oauthbearer.token.endpoint.url")
    extensions = {
        key.removeprefix("extension_"): value
        for key, value in java.items()
        if key.startswith("extension_")
    }
    extensions.update(re.findall(r"(\w+)=([^,]*)", given.get("extensions", "")))
    spellings = {"client.id": "clientId", "client.secret": "clientSecret", "scope": "scope"}
    client, secret, scope = (given.get(key, java.get(name, "")) for key, name in spellings.items())
    return OAuth(url, client, secret, scope, extensions)


def _msk(mechanism: Setting, jaas: Setting | None, bootstrap: str) -> OAuth:
    found = re.search(r"\.([\w-]+)\.amazonaws\.com", bootstrap)
    if not (region := found[1] if found else os.environ.get("AWS_DEFAULT_REGION")):
        raise mechanism.error("MSK's IAM login needs the variable AWS_DEFAULT_REGION")
    java = _jaas_options(jaas, "IAMLoginModule", "OAuthBearerLoginModule")
    # To pass over one of these would log in as somebody other than the user meant.
    if unknown := sorted(java.keys() - {*_MSK_USED, *_MSK_HARMLESS}):
        cure = f"of its options, only {', '.join(_MSK_USED)} are used"
        raise (jaas or mechanism).error(f"{unknown[0]} is not supported: {cure}")
    if "awsRoleArn" in java and "awsProfileName" in java:
        cure = "name the profile that takes the role in the variable AWS_PROFILE"
        raise (jaas or mechanism).error(f"has both awsRoleArn and awsProfileName: {cure}")
    if not importlib.util.find_spec(MSK_SIGNER):
        raise mechanism.error("MSK's IAM login needs AWS's libraries: pip install '.[msk]'")
    return MskToken(
        "msk",
        scope=region,
        profile=java.get("awsProfileName", ""),
        role=java.get("awsRoleArn", ""),
        session=java.get("awsRoleSessionName", "shadowprice"),
    )


def _tls(settings: Mapping[str, Setting]) -> tuple[ssl.SSLContext, dict[str, str]]:
    for key in ("ssl.truststore.type", "ssl.keystore.type"):
        if key in settings and settings[key].value.upper() != "PEM":
            raise settings[key].error(PEM_CURE)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    check = _choice(settings, key := "ssl.endpoint.identification.algorithm", ("HTTPS", "NONE", ""))
    context.check_hostname = check in (None, "HTTPS")
    named = {key: "https" if context.check_hostname else "none"}
    return context, named | _trust(context, settings) | _identify(context, settings)


def _trust(context: ssl.SSLContext, settings: Mapping[str, Setting]) -> dict[str, str]:
    file = settings.get("ssl.truststore.location")
    inline = settings.get("ssl.truststore.certificates")
    pem = ""
    for setting in filter(None, (file, inline)):
        text = Path(_readable(setting)).read_text("latin-1") if setting is file else setting.value
        # Continued lines arrive joined, and OpenSSL wants each marker on a line of its own.
        bodies = ("".join(x.split()) for x in re.findall(r"BEGIN CERTIFICATE-----([^-]+)", text))
        found = "".join(f"{ssl.PEM_HEADER}\n{body}\n{ssl.PEM_FOOTER}\n" for body in bodies)
        try:
            context.load_verify_locations(cadata=found)
        except (ssl.SSLError, TypeError, ValueError):
            raise setting.error(f"holds no certificate: {PEM_CURE}") from None
        pem += found
    if not pem:
        context.load_default_certs()
    system = ssl.get_default_verify_paths().cafile or "probe"
    return {"ssl.ca.pem": pem} if pem else {"ssl.ca.location": system}


def _identify(context: ssl.SSLContext, settings: Mapping[str, Setting]) -> dict[str, str]:
    chain = settings.get("ssl.keystore.location")
    key = settings.get("ssl.key.location")
    if not chain:
        if key:
            raise key.error("needs the certificate too: set ssl.certificate.location")
        return {}
    # With no password at all, OpenSSL would ask for one on the terminal.
    password = settings["ssl.key.password"].value if "ssl.key.password" in settings else ""
    given = _readable(chain), _readable(key or chain), password
    try:
        context.load_cert_chain(*given)
    except ssl.SSLError:
        raise chain.error(
            f"cannot load a certificate and its key. Check ssl.key.password; {PEM_CURE}"
        ) from None
    names = "ssl.certificate.location", "ssl.key.location", "ssl.key.password"
    return dict(zip(names, given, strict=True))


def _readable(setting: Setting) -> str:
    try:
        Path(setting.value).open("rb").close()
    except OSError as error:
        # The value is not shown: it could be a key that was pasted in place of its path.
        raise setting.error(f"cannot read the file: {error.strerror}") from None
    return setting.value
