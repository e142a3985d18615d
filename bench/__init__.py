"""Experiments, rival receivers and benchmarks. The product does not need them."""
