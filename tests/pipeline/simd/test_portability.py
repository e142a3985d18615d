"""Other processors' vectors, and a Numba whose private API is not known."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import pytest

from lzn.pipeline.simd.numba_internals import NEWEST_TESTED
from tests.helpers import beacons, on_air

ROOT = Path(__file__).parents[3]
ROUTINES = "numpys or grid or a_tone or resample_equals"


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="these are x86 processors")
@pytest.mark.parametrize(("cpu", "features"), [("generic", ""), ("haswell", "+avx,+avx2,+fma")])
def test_the_routines_are_right_at_narrower_vectors_too(cpu, features):
    if features and not llvm.get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    folders = [f"tests/pipeline/{name}" for name in ("simd/test_routines.py", "channelise", "symbols", "coarse_sync")]
    command = [sys.executable, "-m", "pytest", "-n0", "--noconftest", *folders, "-k", ROUTINES]
    env = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    assert subprocess.run(command, env=env, cwd=ROOT).returncode == 0


@pytest.mark.slow
def test_a_frame_decodes_without_numbas_private_api(tmp_path):
    on_air(beacons(1)).tofile(tmp_path / "air.cf32")
    # A newer Numba is newer in every process, the helpers that compile too.
    blocking = "import sys; sys.modules['lzn.pipeline.simd.numba_internals'] = None"
    (tmp_path / "sitecustomize.py").write_text(blocking)
    program = (
        "import lzn; from lzn.pipeline.simd.jit import internals; "
        "print(internals, lzn.decode('air.cf32', 250e3, sf=7)[0].payload)"
    )
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=env, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "None b'frame 0'\n", done.stderr


def test_the_cap_on_numba_is_the_newest_that_was_tested():
    major, minor = NEWEST_TESTED
    assert f"numba>=0.61,<{major}.{minor + 1}" in (ROOT / "pyproject.toml").read_text()


def test_a_users_own_numba_code_runs_after_kernels_that_use_the_same_helpers(tmp_path):
    """Numba keeps what it compiled for `np.zeros` and the like, and lzn has it leave out their machine code."""
    program = (
        "import numba, numpy as np; from lzn.pipeline.decode import soft_decision as soft; "
        "soft._read_clean(np.ones((5, 128), np.float32), soft.CODEBOOKS[1], 7); "
        "print(numba.njit(lambda n: np.zeros(n, np.int64).size + np.ones(n).sum())(5))"
    )
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=env, capture_output=True, text=True)
    assert done.stdout == "10.0\n", done.stderr
