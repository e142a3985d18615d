"""Pictures: a spectrogram with its frames, and one frame's synchronisation."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from lzn.pipeline.records import Chunk, Reception, Run, Samples

_COLUMNS = 2400
_LABELLED = 150  # more labels would hide the picture
_COLOURS = {"decoded": "#7CFC8A", "recovered by cancellation": "#FFD23F", "not decoded": "#FF6B6B"}


def _spectrogram(chunks: Iterable[Chunk], first: int, stop: int, size: int) -> np.ndarray:
    """Return decibels by column and frequency. Each column averages its windows, so memory does not grow."""
    hop = max(min((stop - first) // _COLUMNS, size), size // 8)
    n_columns = max(min(_COLUMNS, (stop - first) // hop), 1)
    sums = np.zeros((n_columns, size))
    counts = np.zeros(n_columns)
    window = np.hanning(size).astype(np.float32)
    held = np.zeros(0, np.complex64)
    position = first
    for chunk in chunks:
        piece = chunk.first_antenna[max(first - chunk.position, 0) : max(stop - chunk.position, 0)]
        held = np.concatenate([held, np.nan_to_num(piece, posinf=0, neginf=0)])
        if len(held) >= size:
            rows = np.lib.stride_tricks.sliding_window_view(held, size)[::hop]
            columns = (position - first + size // 2 + hop * np.arange(len(rows))) * n_columns // (stop - first)
            touched, starts, tallies = np.unique(columns, return_index=True, return_counts=True)
            sums[touched] += np.add.reduceat(
                np.abs(np.fft.fft(rows * window, norm="forward")).astype(float) ** 2, starts
            )
            counts[touched] += tallies
            held = held[len(rows) * hop :]
            position = position + len(rows) * hop
        if chunk.stop >= stop:
            break
    filled = np.flatnonzero(counts) if counts.any() else np.zeros(1, int)
    nearest = filled[np.minimum(np.searchsorted(filled, np.arange(n_columns)), len(filled) - 1)]
    return 10 * np.log10(np.fft.fftshift(sums[nearest] / np.maximum(counts[nearest, None], 1), axes=1) + 1e-20)


def overview(
    chunks: Iterable[Chunk], run: Run, span: tuple[int, int], heard: Sequence[Reception], title: str
) -> Figure:
    """Frames are numbered from 1 in the order of `heard`."""
    first_s, stop_s = span[0] / run.rate_hz, span[1] / run.rate_hz
    size = 1 << min(max(round(np.log2(run.rate_hz / 4e3)), 6), 10)
    levels = _spectrogram(chunks, *span, size)
    figure = Figure(figsize=(13, 5), layout="constrained")
    axes = figure.subplots()
    half_khz = run.rate_hz / 2e3
    low, high = np.percentile(levels, [25, 99.9])
    axes.imshow(
        levels.T,
        "magma",
        aspect="auto",
        origin="lower",
        extent=(first_s, stop_s, -half_khz, half_khz),
        vmin=max(low, high - 70),
        vmax=max(high, low + 10),
    )
    shown = [
        (n, one)
        for n, one in enumerate(heard, 1)
        if one.sample < span[1] and one.sample / run.rate_hz + _length_s(one) > first_s
    ]
    kinds = {}
    rows: Counter[float] = Counter()  # labels take turns down each channel
    for number, one in shown:
        kind = (
            "not decoded" if one.crc in (None, "bad") else "recovered by cancellation" if one.recovered else "decoded"
        )
        start_s = one.sample / run.rate_hz
        height_khz = one.bandwidth_hz / 1e3
        bottom_khz = (one.offset_hz + one.cfo_hz) / 1e3 - height_khz / 2
        kinds[kind] = axes.add_patch(
            Rectangle((start_s, bottom_khz), _length_s(one), height_khz, fill=False, edgecolor=_COLOURS[kind])
        )
        if len(shown) <= _LABELLED:
            place = max(start_s, first_s), bottom_khz + height_khz * (0.9 - 0.16 * (rows[one.offset_hz] % 6))
            label = f"{number}: SF{one.sf} {round(one.snr_db)} dB"
            rows[one.offset_hz] = rows[one.offset_hz] + 1
            axes.text(*place, label, va="center", fontsize=8, bbox={"color": _COLOURS[kind], "pad": 1})
    if kinds:
        figure.legend(
            kinds.values(), kinds.keys(), loc="outside upper right", ncols=3, facecolor="0.15", labelcolor="w"
        )
    centre = "the centre" if run.center_hz is None else f"{run.center_hz / 1e6:.10g} MHz"
    axes.set(xlabel="seconds", ylabel=f"kHz from {centre}", xlim=(first_s, stop_s), ylim=(-half_khz, half_khz))
    axes.set_title(title, loc="left", parse_math=False)
    return figure


def _length_s(heard: Reception) -> float:
    return heard.airtime_s or heard.to_downchirps_s + 2.25 * heard.symbol_s


def synchronisation(ups: Samples, downs: Samples, n_preamble: int, title: str) -> Figure:
    """`ups` are the dechirped windows of preamble and sync word, and `downs` the two that follow."""
    spectra = np.fft.fftshift(np.fft.fft(np.concatenate([ups, downs])), axes=1)
    m = spectra.shape[1]
    levels = 20 * np.log10(np.abs(spectra) + 1e-12)
    bins = np.arange(m) - m // 2
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    windows, intersection, phases = figure.subplots(1, 3)
    times = np.arange(len(spectra)) - n_preamble - 2
    windows.imshow(
        levels,
        "magma",
        interpolation="none",
        aspect="auto",
        extent=(bins[0], bins[-1] + 1, 2, times[0]),
        vmin=np.median(levels),
    )
    windows.set(title="Each symbol, dechirped", xlabel="bin", ylabel="symbols from the downchirps")
    intersection.plot(
        bins, levels[:n_preamble].max(axis=0), color="0.7", lw=0.7, label="highest of the preamble's windows"
    )
    intersection.plot(bins, levels[:n_preamble].min(axis=0), lw=0.9, label="lowest: their intersection")
    intersection.set(title="Only this preamble is in every window", xlabel="bin", ylabel="dBFS")
    intersection.legend(loc="lower left", fontsize=8)
    peaks = np.delete(spectra[:, m // 2], [n_preamble, n_preamble + 1])
    phases.plot(np.delete(times, [n_preamble, n_preamble + 1]), np.angle(peaks * peaks.sum().conj(), deg=True), "o")
    phases.set(
        title="Phase of preamble and downchirps",
        xlabel="symbols from the downchirps",
        ylabel="degrees",
        ylim=(-180, 180),
    )
    figure.suptitle(title, parse_math=False)
    return figure
