"""Stage 5: decode and validate. `paper.py` makes hard decisions as published, and `frame_reader.py` soft ones."""
