import json
import os
import subprocess
from pathlib import Path

from lzn.sinks.background import start_in_background


def describe_this_process():
    print(json.dumps([os.nice(0), os.getsid(0), os.getpgrp()]))


def test_background_work_gives_way_and_is_out_of_reach_of_ctrl_c_and_of_the_current_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "json.py").write_text("raise SystemExit(1)")
    with start_in_background(describe_this_process, 7, stdout=subprocess.PIPE) as process:
        niceness, session, group = json.loads(process.communicate()[0])
    assert niceness == min(os.nice(0) + 7, 19)
    assert session == os.getsid(0)  # in another session, its niceness would count for nothing
    assert group != os.getpgrp()
