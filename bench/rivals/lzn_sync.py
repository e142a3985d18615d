"""The product's `paper` synchroniser behind the rivals' interface."""

from dataclasses import replace

import numpy as np

from lzn.pipeline.coarse_sync.paper import GRID, Intersection
from lzn.pipeline.coarse_sync.scanner import Scanner
from lzn.pipeline.fine_sync import paper as paper_sync
from lzn.pipeline.records import Excerpt, Hypothesis, SyncEstimate

from .trace import Trace, workspace_for


def search(trace: Trace, grid: tuple[tuple[int, int], ...] = GRID) -> list[Hypothesis]:
    scanner = Scanner([(trace.sf, Intersection(trace.sf, False, trace.channel.preamble_symbols, grid))], 0)
    return [hypothesis for hypothesis in scanner.push(trace.samples) if not hypothesis.ongoing]


def search_quarters(trace: Trace) -> list[Hypothesis]:
    """A 4 × 4 grid: the 2 × 2 one on copies that are moved by a quarter of a chip and of a bin."""
    found = search(trace)
    n = np.arange(len(trace.samples))
    later = np.convolve(trace.samples, (np.sinc(np.arange(16) - 7.5) * np.kaiser(16, 5)).astype(np.float32))[8:-7]
    lower = np.exp(-2j * np.pi * 0.25 / trace.size * n).astype(np.complex64)
    for samples, late, higher in ((later, 0.5, 0.0), (trace.samples * lower, 0.0, 0.25), (later * lower, 0.5, 0.25)):
        moved = search(replace(trace, samples=samples))
        found += [replace(one, boundary=one.boundary + late, cfo_bins=one.cfo_bins + higher) for one in moved]
    return found


def refine(trace: Trace, hypothesis: Hypothesis) -> SyncEstimate | None:
    estimates = paper_sync.synchronise(Excerpt(trace.samples, 0), hypothesis, trace.channel, workspace_for(trace.sf))
    return estimates[0] if estimates else None
