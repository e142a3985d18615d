"""Failures that the command line reports in one line."""

import re

# A password may hold any character, so all from the scheme to the last @ goes.
_SECRETS = re.compile(
    r"(?<=://).*(?=@)|(?<![^\s'\"=])(?!\S*://)[^\s'\":]+:\S*(?=@)"
    r"|(?:(?<=secret_key=)|(?<=password=)|(?<=_token=))[^&\s'\"]+",
    re.IGNORECASE | re.DOTALL,
)


def without_secrets(text: str) -> str:
    """Replace the user names and passwords of any addresses in a message by stars."""
    return _SECRETS.sub("***", text) if "@" in text or "=" in text else text


class InputError(ValueError):
    """The input is bad. The message is one line that names the cause and the cure."""

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))


class ClusterError(RuntimeError):
    """Ray or its actors keep failing. The message is one line that names the cause and the cure."""
