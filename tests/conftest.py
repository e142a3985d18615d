import contextlib
import json
import os
import uuid

import pyarrow.fs
import pytest
from hypothesis import settings

from lzn.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
os.environ.pop("RAY_ADDRESS", None)
# Ray reads this on import, and some tests import Ray before lzn has set it.
os.environ["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # the tests start many processes


class Result:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def rows(self):
        assert self.code == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    def refused(self, *words):
        """Exit 2, with one line that has these words."""
        lines = [line for line in self.err.splitlines() if "compiling" not in line]
        assert self.code == 2 and not self.out and len(lines) == 1, (self.code, self.err)
        assert all(word in lines[0] for word in words), lines[0]


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capfd.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as leaving:
            code = leaving.code
        return Result(code, *capfd.readouterr())

    return run


@pytest.fixture
def s3(monkeypatch, tmp_path):
    """LZN_TEST_S3 may name another server's HOST:PORT, with its credentials in the environment."""
    with contextlib.ExitStack() as stack:
        if not (endpoint := os.environ.get("LZN_TEST_S3")):
            from moto.server import ThreadedMotoServer

            server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
            server.start()
            stack.callback(server.stop)
            endpoint = "{}:{}".format(*server.get_host_and_port())
            monkeypatch.setenv("AWS_ACCESS_KEY_ID", "test")
            monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "test")
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")  # as lzn sets it, for the bucket that is made here
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
        bucket = f"lzn{uuid.uuid4().hex}"
        pyarrow.fs.S3FileSystem(
            endpoint_override=endpoint, scheme="http", region="us-east-1", allow_bucket_creation=True
        ).create_dir(bucket)
        yield f"s3://{bucket}/site?endpoint_override={endpoint}&scheme=http&region=us-east-1"


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Compile once, before the test processes start, instead of in each."""
    if not hasattr(session.config, "workerinput"):
        from lzn.pipeline.receiver.compile_ahead import compile_ahead
        from lzn.pipeline.receiver.precompile import warm_up

        compile_ahead()
        warm_up()
