"""Stage 3: measure a frame's time and carrier offset. `paper.py` is the published method, and `coherent.py` ours."""
