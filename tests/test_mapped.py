"""A mapped recording reads as any other, and neither crashes lzn nor stays locked when it is written to."""

import os
import threading

import pytest

import lzn
from lzn.ingest.mapped import read_mapped
from tests.helpers import beacons, on_air, payloads

FRAMES = beacons(3, every_s=1)
CONTENT = on_air(FRAMES, 1e6).tobytes()
PIECE_BYTES = 5_000_000


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "air.cf32").write_bytes(CONTENT)
    with path.open("rb") as file:
        if not isinstance(read_mapped(file, PIECE_BYTES), memoryview):
            pytest.skip("this system gives no leases or no huge pages")
    return path


@pytest.mark.parametrize("buffering", [0, -1])
def test_pieces_follow_on_from_any_place_to_the_end(path, buffering):
    with path.open("rb", buffering=buffering) as file:
        pieces = [file.read(44), *iter(lambda: read_mapped(file, PIECE_BYTES), b"")]
    assert isinstance(pieces[2], memoryview) and b"".join(pieces) == CONTENT


def test_a_file_that_is_being_written_is_copied_instead(path):
    with path.open("ab"), path.open("rb") as file:
        piece = read_mapped(file, PIECE_BYTES)
        assert isinstance(piece, bytes) and piece == CONTENT[:PIECE_BYTES]
        assert payloads(lzn.decode(path, 1e6)) == payloads(FRAMES)


def test_cutting_the_file_short_waits_for_the_piece_in_hand(path):
    with path.open("rb") as file:
        piece, cutter = read_mapped(file, PIECE_BYTES), threading.Thread(target=os.truncate, args=(path, 0))
        cutter.start()
        cutter.join(0.2)
        assert cutter.is_alive() and piece == CONTENT[:PIECE_BYTES]
        del piece
        cutter.join()
        assert read_mapped(file, PIECE_BYTES) == b""


def test_the_file_is_free_after_decoding_and_after_a_refusal(path):
    assert payloads(lzn.decode(path, 1e6)) == payloads(FRAMES)
    with pytest.raises(lzn.InputError) as kept:
        lzn.decode(path, 1e6, offset="900k")
    os.close(os.open(path, os.O_WRONLY | os.O_NONBLOCK))
    assert "outside" in str(kept.value)
