"""A Ray that lzn starts keeps to this machine, waits for a slow one, and ends when it is told to or cannot go on."""

import os
import signal
import subprocess
import sys

import pytest

from tests.helpers import until
from tests.service import Offline, Sender, Serve

SMALL = {"radio": {"sf": 8}, "cluster": {"workers": 1}, "merge": {"combine": False}}
#: The command line, with a shell script in front of the one of Ray's programs that has the script's name.
WRAPPED = """
import os, subprocess, sys
from lzn.cli.main import main
script, start = sys.argv[1], subprocess.Popen.__init__
def wrapped(self, command, *more, **options):
    chosen = os.path.basename(command[0]) == os.path.basename(script)
    start(self, [script, *command] if chosen else command, *more, **options)
subprocess.Popen.__init__ = wrapped
sys.exit(main(sys.argv[2:]))
"""


def lzn_with(folder, program, script):
    (path := folder / program).write_text(f"#!/bin/sh\ntouch {folder}/begun\n{script}\n")
    path.chmod(0o755)
    return [sys.executable, "-c", WRAPPED, path]


def test_an_attempt_to_reach_another_host_is_noticed(tmp_path):
    """The event is only announced, so no socket is opened."""
    offline = Offline(tmp_path)
    announce = "import sys; sys.audit('socket.connect', None, ('192.0.2.1', 80))"
    done = subprocess.run([sys.executable, "-c", announce], env=os.environ | offline.environment, capture_output=True)
    assert b"PermissionError" in done.stderr and len(offline.noted("contact")) == 1


@pytest.mark.slow
def test_a_start_that_takes_longer_than_rays_own_deadline_succeeds(tmp_path):
    sender, slow = Sender("a"), lzn_with(tmp_path, "raylet", 'sleep 33; exec "$@"')
    with Serve(tmp_path, "--idle-exit", "1", lzn=slow, gateway=[sender.table], **SMALL) as serve:
        sender.send(sender.frames("late"))
        serve.finish()
        assert len(serve.reported) == 8 and "slow to start" in serve.err
        assert any("agent.py" in line for line in serve.offline.noted("start"))  # Ray's own processes were watched


@pytest.mark.slow
@pytest.mark.parametrize("program", ["gcs_server", "raylet"])
def test_sigterm_ends_a_start_that_is_stuck(tmp_path, program):
    with Serve(tmp_path, lzn=lzn_with(tmp_path, program, "sleep 600"), gateway=[Sender("a").table], **SMALL) as serve:
        until((tmp_path / "begun").exists)
        serve.process.send_signal(signal.SIGTERM)
        serve.finish()


@pytest.mark.slow
def test_a_raylet_that_dies_during_the_start_is_named_with_its_last_words(tmp_path):
    last_words = 'cd $TMPDIR/lzn-*/session_latest/logs && echo "[2026-01-01 C 1 1] (raylet) no room" >raylet.out'
    dying = lzn_with(tmp_path, "raylet", f"sleep 1; {last_words}; exit 1")
    with Serve(tmp_path, lzn=dying, gateway=[Sender("a").table], **SMALL) as serve:
        serve.finish(code=2)
        (line,) = serve.err.splitlines()
        assert "raylet has died" in line and "no room" in line and "token" not in line
