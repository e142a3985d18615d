"""Failures that the command line reports in one line."""


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the cure."""


class ClusterError(RuntimeError):
    """Ray or its actors keep failing. The message is one line that names the cause and the cure."""
