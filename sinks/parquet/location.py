"""Where a store lives: a local folder or an s3:// prefix."""

import contextlib
import ctypes
import fcntl
import hashlib
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.fs

from lzn.pipeline.records import InputError
from lzn.sinks.state import state_folder

_EXCHANGE, _HERE = 2, -100  # the flag and the folder that make Linux's `renameat2` swap two paths
_RETIRED_S = 120.0  # for which a folder that was swapped out stays, for any reader that is still listing it
_S3_TIMEOUT_S = 20.0


def _open_s3(address: str) -> tuple[pyarrow.fs.FileSystem, str, str]:
    """Return the filesystem, the store's path in it, and its server."""
    os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")  # or AWS's library asks a host that nobody named
    scheme, _, rest = address.partition("://")
    if scheme.lower() != "s3":
        raise ValueError("only s3:// is supported")
    parsed, root = pyarrow.fs.FileSystem.from_uri(f"s3://{rest}")
    (options,) = parsed.__reduce__()[1]
    # An address cannot ask for these. The first makes a small file one request, where it would be three.
    options |= {"allow_delayed_open": True, "connect_timeout": _S3_TIMEOUT_S, "request_timeout": _S3_TIMEOUT_S}
    options |= {"proxy_options": None, "role_arn": None, "session_name": None, "external_id": None}
    return pyarrow.fs.S3FileSystem(**options), root.rstrip("/"), options["endpoint_override"]


def _state_folder(name: str) -> Path:
    return state_folder() / hashlib.sha256(name.encode()).hexdigest()[:16]


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, if the system can."""
    library = ctypes.CDLL(None)
    paths = (os.fsencode(first), os.fsencode(second))
    if sys.platform == "darwin":
        return bool(library.renamex_np(*paths, _EXCHANGE) == 0)
    return hasattr(library, "renameat2") and library.renameat2(_HERE, paths[0], _HERE, paths[1], _EXCHANGE) == 0


class Location:
    """Paths given to its methods are relative to the store."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.is_local = "://" not in address
        self.full_address = address  # it may hold a password, so no message may show it
        if self.is_local:
            self.filesystem = pyarrow.fs.LocalFileSystem()
            self.root = os.path.abspath(os.path.expanduser(address))
            #: Always a local folder. It holds locks, journals and half-written files.
            self.scratch = self.format_1_scratch = Path(self.root) / ".lzn"
            return
        try:
            self.filesystem, self.root, server = _open_s3(address)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot open {address} ({error}): check the address and the credentials") from None
        self.address = f"s3://{self.root}"  # the rest may hold a password
        self.scratch, self.format_1_scratch = _state_folder(f"{server}/{self.root}"), _state_folder(address)

    def entries(self, folder: str) -> list[pyarrow.fs.FileInfo]:
        selector = pyarrow.fs.FileSelector(f"{self.root}/{folder}".rstrip("/"), allow_not_found=True)
        if self.is_local and not os.path.isdir(selector.base_dir):
            return []
        return sorted(self.filesystem.get_file_info(selector), key=lambda info: info.path)

    def read(self, path: str) -> bytes:
        with self.filesystem.open_input_stream(f"{self.root}/{path}", compression=None) as file:
            return bytes(file.read())

    def open(self, path: str) -> pa.NativeFile:
        return self.filesystem.open_input_file(f"{self.root}/{path}")

    def write(self, path: str, content: bytes) -> None:
        """A reader sees the old file or the new one, whole, whenever this is interrupted. Hold the lock for it."""
        if not self.is_local:
            with self.filesystem.open_output_stream(f"{self.root}/{path}", compression=None) as remote:
                remote.write(content)
            return
        target = Path(self.root) / path
        draft = self.scratch / "draft"
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if not target.parent.exists():
                target.parent.mkdir(parents=True)
                sync_folder(target.parent.parent)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(target.parent)

    def delete(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.delete_file(f"{self.root}/{path}")

    def delete_folder(self, folder: str) -> None:
        with contextlib.suppress(FileNotFoundError):  # another writer has
            self.filesystem.delete_dir(f"{self.root}/{folder}")

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Keep out the other writers that share the `scratch` folder. The lock ends with its process."""
        with (self.scratch / "lock").open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def can_swap(self) -> bool:
        """Tell whether `swapping` works here. It needs hard links, and an exchange of two folders."""
        if not self.is_local:
            return False
        probe = self.scratch / "probe"
        try:
            for name in "ab":
                (probe / name).mkdir(parents=True, exist_ok=True)
            os.link(self.scratch / "lock", probe / "a" / secrets.token_hex(4))
            return _exchange(probe / "a", probe / "b")
        except OSError:
            return False
        finally:
            shutil.rmtree(probe, ignore_errors=True)

    @contextlib.contextmanager
    def swapping(self, folder: str) -> Iterator[str]:
        """Give a copy of a folder to change. It then takes the folder's place in one step. Hold the lock for it."""
        target = Path(self.root) / folder
        copy = self.scratch / "retired" / secrets.token_hex(8)
        shutil.copytree(target, copy, symlinks=True, copy_function=os.link)
        yield str(copy.relative_to(self.root))
        if not _exchange(target, copy):
            raise OSError(f"{folder} cannot be swapped")
        sync_folder(target.parent)

    def clear_retired(self, everything: bool = False) -> None:
        """Delete the folders that were swapped out, or that a killed writer left. Hold the lock for it."""
        for folder in (self.scratch / "retired").glob("*"):
            if everything or folder.stat().st_ctime < time.time() - _RETIRED_S:
                shutil.rmtree(folder)
