"""The error that users are meant to read."""


class InputError(ValueError):
    """A problem, log, request or option is wrong. The message names the place and the cause."""
