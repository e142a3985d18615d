"""Experiments, rival receivers and benchmarks. The product does not need them."""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):  # as the commands do
    os.environ.setdefault(_name, "1")
