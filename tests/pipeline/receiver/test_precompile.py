"""After `lzn compile`, no work waits for the compiler."""

import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

from lzn.pipeline.receiver import compile_ahead, compile_helper
from lzn.pipeline.receiver.precompile import made_up_frames
from lzn.pipeline.records import Excerpt

_PROGRAM = """
import sys, lzn
from bench.paths import by_lzn, draw, fading_crowd
from bench.scenarios import lone, record
from bench.together import on_antennas, on_gateways, under_a_lost_frame
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.simd.planar import read_only

def versions():
    modules = [module for name, module in sys.modules.items() if name.startswith("lzn.")]
    kernels = {value for module in modules for value in vars(module).values() if hasattr(value, "signatures")}
    return {(kernel.py_func.__name__, str(signature)) for kernel in kernels for signature in kernel.signatures}

warm_up()
before = versions()
assert on_gateways(lone(1, 8, sf=8, snr_db=-18), taught=False)[1] and under_a_lost_frame(2, 28)[1].share
assert on_antennas(fading_crowd(1, 10), 2)[0].share
for scenario in map(draw, range(16)):
    by_lzn(scenario, scenario.samples(), "best")
samples = read_only(record(fading_crowd(1, 40), rate_hz=1e6))
assert lzn.decode(samples, 1e6, keep_bad=True) and lzn.decode(samples, 1e6, center=868e6, ppm="auto", sf=8)
assert lzn.decode(record(lone(1, 2, sf=8, cr=5) + lone(2, 2, sf=7, implicit=True)), 250e3, implicit="auto")
print(sorted(versions() - before))
"""


def test_warming_up_loads_every_version_of_every_kernel_that_work_needs(cli):
    assert "compiled" in cli("compile").err
    done = subprocess.run(
        [sys.executable, "-c", _PROGRAM], cwd=Path(__file__).parents[3], capture_output=True, text=True
    )
    assert done.stdout == "[]\n", done.stderr


@pytest.mark.parametrize("stage", compile_helper.STAGES)
def test_each_helpers_stage_calls_a_kernel_that_no_earlier_one_did(stage, monkeypatch):
    """A helper's errors go unseen, and would only make the first run slow."""
    called = set()

    def spy(kernel):
        return lambda *arguments: called.add(kernel) or kernel(*arguments)

    for module in [module for name, module in sys.modules.items() if name.startswith("lzn.pipeline.")]:
        for name, value in list(vars(module).items()):
            if hasattr(value, "signatures"):
                monkeypatch.setattr(module, name, spy(value))
    excerpt = Excerpt(made_up_frames(), 0)
    for earlier in compile_helper.STAGES[: compile_helper.STAGES.index(stage)]:
        earlier(excerpt)
    before = set(called)
    stage(excerpt)
    assert called - before


@pytest.mark.parametrize(("cores", "helpers"), [(3, 2), (9, len(compile_helper.STAGES))])
def test_helpers_start_only_while_there_is_something_to_compile(monkeypatch, tmp_path, cores, helpers):
    started = []
    monkeypatch.setattr(compile_ahead, "usable_cores", lambda: cores)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **_: started.append(command) or Mock())
    compile_ahead.compile_ahead.__wrapped__()
    assert not started
    monkeypatch.setattr(compile_ahead, "cache_folder", lambda _: tmp_path)
    compile_ahead.compile_ahead.__wrapped__()
    assert len(started) == helpers and compile_helper.__name__ in started[0]
