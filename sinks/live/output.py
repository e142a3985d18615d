"""What every live output offers."""

from collections.abc import Collection

from lzn.pipeline.records import Reception


class Output:
    #: Receptions that it was given and that are not known to have arrived.
    dropped = 0

    def write(self, heard: Reception) -> None:
        raise NotImplementedError

    def tend(self, gateways: Collection[str]) -> None:
        """Called several times a second in a live run, with the gateways that are sending samples."""

    def close(self) -> None:
        pass
