"""Where a store lives: a local folder or an s3:// prefix."""

import contextlib
import hashlib
import os
import secrets
import socket
from datetime import datetime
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
        os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")  # or AWS's library asks a host that nobody named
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

    def files(self, folder: str) -> dict[str, datetime]:
        """In order of their paths, with when each was written."""
        selector = pyarrow.fs.FileSelector(f"{self.root}/{folder}", allow_not_found=True, recursive=True)
        return {
            info.path[len(self.root) + 1 :]: info.mtime
            for info in sorted(self.filesystem.get_file_info(selector), key=lambda info: info.path)
            if info.is_file and info.extension == "parquet" and info.base_name[0] not in "._"
        }

    def check_writable(self) -> None:
        """As far as can be told without writing."""
        nearest = next(path for path in (self.scratch, *self.scratch.parents) if path.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise InputError(f"cannot write to {nearest}: choose a writable folder")
        try:
            for path in list(self.files("frames"))[-1:]:
                self.open(path)
        except OSError as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"cannot write to {self.address} ({cause}): check the address and the credentials"
            ) from None

    def writer(self) -> str:
        """A name that no writer has whose locks are out of sight: on S3, one with another `scratch` folder."""
        if self.is_local:
            return hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]
        with contextlib.suppress(FileExistsError):
            (self.scratch / "writer").symlink_to(secrets.token_hex(8))  # a link is made whole, or not at all
        return os.readlink(self.scratch / "writer")

    def size(self, path: str) -> int:
        return int(self.filesystem.get_file_info(f"{self.root}/{path}").size)

    def delete_folder(self, folder: str) -> None:
        with contextlib.suppress(FileNotFoundError):  # another writer has
            self.filesystem.delete_dir(f"{self.root}/{folder}")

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
