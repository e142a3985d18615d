"""Where a store lives: a local folder or an s3:// prefix."""

import hashlib
import os
from pathlib import Path

import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq

from lzn.pipeline.records import InputError

from .schema import FORMAT_KEY, FORMAT_VERSION


def check_version(schema: pa.Schema, path: str) -> None:
    version = (schema.metadata or {}).get(FORMAT_KEY, b"")
    if version != str(FORMAT_VERSION).encode():
        raise InputError(
            f"{path} has format version {version.decode() or 'none'}, not {FORMAT_VERSION}: upgrade lzn, "
            "or move the file away"
        )


class Location:
    """Paths given to its methods are relative to the store."""

    def __init__(self, address: str) -> None:
        self.address, self.is_local = address, "://" not in address
        if self.is_local:
            self.filesystem, self.root = (
                pyarrow.fs.LocalFileSystem(),
                os.path.abspath(os.path.expanduser(address)),
            )
            #: Always a local folder: locks, journals and half-written files.
            self.scratch = Path(self.root) / ".lzn"
            return
        try:
            if not address.startswith("s3://"):
                raise ValueError("only s3:// is supported")
            self.filesystem, root = pyarrow.fs.FileSystem.from_uri(address)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot open {address.partition('?')[0]} ({error}): check the address and the credentials"
            ) from None
        self.root = root.rstrip("/")
        self.address = f"s3://{self.root}"  # the rest may hold a password
        state = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state").expanduser()
        self.scratch = state / "lzn" / hashlib.sha256(address.encode()).hexdigest()[:16]

    def files(self, folder: str) -> list[str]:
        selector = pyarrow.fs.FileSelector(f"{self.root}/{folder}", allow_not_found=True, recursive=True)
        found = (info for info in self.filesystem.get_file_info(selector) if info.is_file)
        return sorted(
            info.path[len(self.root) + 1 :]
            for info in found
            if info.extension == "parquet" and info.base_name[0] not in "._"
        )

    def open(self, path: str) -> pq.ParquetFile:
        try:
            file = pq.ParquetFile(f"{self.root}/{path}", filesystem=self.filesystem)
        except pa.ArrowInvalid:
            raise InputError(f"{self.address}/{path} is not a Parquet file: move it away") from None
        check_version(file.schema_arrow, f"{self.address}/{path}")
        return file

    def read_bytes(self, path: str) -> bytes:
        with self.filesystem.open_input_stream(f"{self.root}/{path}") as file:
            return file.read()

    def replace(self, path: str, content: bytes) -> None:
        """A reader sees the old file or the new one, whole, whenever this is interrupted."""
        if not self.is_local:
            with self.filesystem.open_output_stream(f"{self.root}/{path}") as remote:
                remote.write(content)
            return
        target, draft = Path(self.root) / path, self.scratch / f"{Path(path).stem}.draft"
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
        folder = os.open(target.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
