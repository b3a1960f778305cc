"""The ways in which a call to Kafka fails. Importing them does not load a Kafka client."""

import re
from dataclasses import dataclass


class KafkaFailure(Exception):
    """A call failed or missed its deadline. Of its subclasses, only `Busy` is worth a retry."""


class Busy(KafkaFailure):
    """The broker refuses logins for the moment. A new client would only add to them."""


class Fenced(KafkaFailure):
    """A newer writer holds this transactional id. Opening another would take the id from it."""


class AccessDenied(KafkaFailure):
    """The credentials, a certificate or an ACL are wrong, so a retry would fail as well."""


class GroupInUse(KafkaFailure):
    """A consumer group's offsets are somebody else's."""


class TopicRefused(KafkaFailure):
    """The broker's rules do not allow a topic with these settings."""


class TopicExists(KafkaFailure):
    """Somebody else has just created the topic."""


@dataclass(eq=False)
class OffsetsLost(KafkaFailure):
    """A partition no longer holds the offset `wanted`. Its earliest is now `first`."""

    topic: str
    partition: int
    wanted: int
    first: int

    def __str__(self) -> str:
        place = f"{self.topic} partition {self.partition}"
        if self.wanted < self.first:
            return f"{place}: offsets {self.wanted} to {self.first - 1} were deleted unread"
        return f"{place}: offset {self.wanted} is past the end; was the topic created anew?"


_LOGIN = "SaslAuthenticationFailed|SASL authentication error: (?!.*Local:)"
# Hosted brokers report their limits and their own faults with the code of a wrong password.
_FOR_THE_MOMENT = (
    "too many conn|too many req|throttl|rate limit|rate exceeded|try again|temporar|unavailable"
    "|internal error|timed out"
)
# Both libraries wrap a cause in general errors, so it is told by its text: kafka-python's first.
_CAUSES = {
    "ProducerFenced|InvalidProducerEpoch|_FENCED:|INVALID_PRODUCER_EPOCH": (
        Fenced,
        "a newer writer has taken over this transactional id",
    ),
    f"({_LOGIN}).*(?i:{_FOR_THE_MOMENT})": (
        Busy,
        "the broker refuses logins for the moment ({})",
    ),
    _LOGIN: (AccessDenied, "the broker refused the username and password, or the token ({})"),
    "UnsupportedSaslMechanism|IllegalSaslState|Unsupported SASL mech|not valid in current SASL": (
        AccessDenied,
        "the broker does not offer this sasl.mechanism on this port",
    ),
    "AuthorizationFailed|AUTHORIZATION_FAILED": (AccessDenied, "its ACLs do not allow it ({})"),
    "CERTIFICATE_|_CERTIFICATE|certificate verify failed|alert (bad )?certificate": (
        AccessDenied,
        "a TLS certificate is not trusted; check the ssl settings ({})",
    ),
    "InvalidReceive|Invalid response size": (
        AccessDenied,
        "the answer is not Kafka's; if the port needs TLS, set security.protocol",
    ),
    "(?i)policy_?violation|invalid_?(config|replication)": (TopicRefused, "{}"),
    "UnknownMemberId|UNKNOWN_MEMBER_ID": (GroupInUse, "the group has members"),
    "TopicAlreadyExists|TOPIC_ALREADY_EXISTS": (TopicExists, "{}"),
}


def failure(cause: object) -> KafkaFailure:
    """Our error for a library's."""
    if isinstance(cause, KafkaFailure):
        return cause
    text = re.sub(r'KafkaError\{.*?code=(\w+),val=-?\d+,str="(.*)"\}', r"\1: \2", str(cause))
    found = (found for pattern, found in _CAUSES.items() if re.search(pattern, text))
    kind, message = next(found, (KafkaFailure, "{}"))
    return kind(message.format(text or "no answer"))
