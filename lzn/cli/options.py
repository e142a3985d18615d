"""From parsed arguments to checked settings."""

from argparse import Namespace

from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.recordings.recording import Recording
from lzn.pipeline.records import InputError
from lzn.settings.radio import Parsers, Settings, check, make_source


def read_flags(given: Namespace, parsers: Parsers) -> Settings:
    return check({key: getattr(given, key, None) for key in parsers}, parsers)


def one_recording(given: Namespace, radio: Settings) -> Recording:
    """For commands that read `given.file` more than once."""
    source = make_source(given.file, radio)
    recordings = open_recordings(source) if source.kind == "file" else []
    if len(recordings) != 1 or recordings[0].n_samples is None:
        raise InputError(f"`lzn {given.command}` needs one recording in a file: save or extract it first")
    return recordings[0]


def recording_arguments(given: Namespace, path: str) -> list[str]:
    """What another command needs to open the same recording."""
    flags = [(f"--{key}", getattr(given, key)) for key in ("format", "rate", "center")]
    return [path, *(part for pair in flags if pair[1] for part in pair)]
