"""The signal stages: arrays in, small records out. Nothing here does I/O or knows of Ray.

    channelise → coarse_sync → fine_sync → demodulate → decode → cancel → deduplicate
                      ↑                                            │
                      └──────────── what lay underneath ───────────┘

`schedule` and `receiver` run them, with `clean` after the first.
They build on `records`, `simd`, `lora` and `symbols`.
Where a stage has a `paper.py`, that is the LZn paper's method, and the other files are ours.
"""
