"""Every claim of the LZn paper, beside its rivals: `python -m bench.paper --out DIR`."""
