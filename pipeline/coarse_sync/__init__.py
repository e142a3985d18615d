"""Stage 2: find where preambles may end. `paper.py` is the published method, and `clipped_sum.py` ours."""
