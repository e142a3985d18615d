"""From parsed arguments to checked settings."""

from argparse import Namespace

from ..settings import Parsers, Settings, check


def read_flags(given: Namespace, parsers: Parsers) -> Settings:
    return check({key: getattr(given, key, None) for key in parsers}, parsers)
