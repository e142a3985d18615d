"""Start work in another process, which gives way to reception when the cores are busy."""

import subprocess
import sys
from collections.abc import Callable


def start_in_background(
    job: Callable[[], None], niceness: int, stdout: int | None = None, stderr: int | None = None
) -> subprocess.Popen[bytes]:
    """Run a module's function in a new Python process, whose standard input is a pipe.

    The process has its own process group, so that Ctrl-C does not reach it. It stays in this session, because Linux can
    share the CPU equally between sessions, whatever their niceness. It imports nothing from the current folder.
    """
    code = f"import os; os.nice({niceness}); import {job.__module__} as module; module.{job.__name__}()"
    command = [sys.executable, "-P", "-c", code]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=stdout, stderr=stderr, process_group=0)
