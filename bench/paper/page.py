"""The results page and its plots."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..peer import ABSENT
from ..scenarios import wilson
from .claims import SECTIONS, Claim, Results
from .contest import PEER

_X_LABELS = {"load": "frames/s", "offset": "delay of the other frame, symbols"} | dict.fromkeys(
    ("two_users", "sir", "field"), "SIR, dB"
)
_COLOURS = {"LZn": "C0", "OpenLoRa": "C1", "TnB": "C2", "CIC": "C3", "Pyramid": "C4", "best": "k", PEER: "C5"}
_REASONS = Path(__file__).with_name("reasons.md")


def _plot(results: Results, experiment: str, path: Path) -> None:
    rows = results.of(experiment)
    sfs = sorted(set(rows["sf"].to_pylist()))
    methods = list(dict.fromkeys(rows["method"].to_pylist()))
    metrics = [metric for metric in dict.fromkeys(rows["metric"].to_pylist()) if " by " not in metric]
    together = experiment in ("one_user", "two_users", "offset", "sir")  # their metrics share a panel
    panels = [(sf, group) for group in ([metrics] if together else [[metric] for metric in metrics]) for sf in sfs]
    figure = Figure(figsize=(10, 0.5 + 3 * len(panels) // len(sfs)), layout="constrained")
    lines = {}
    for axes, (sf, group) in zip(
        figure.subplots(len(panels) // len(sfs), len(sfs), squeeze=False).flat, panels, strict=True
    ):
        for index, method in enumerate(methods):
            for metric in group:
                xs, hits, counts = results.curve(experiment, sf, method, metric)
                colour = _COLOURS.get(method, f"C{index}")
                label = f"{method} {metric}" if together else method
                if len(xs):
                    (lines[label],) = axes.plot(
                        xs, 100 * hits / counts, "--" if metric == "model" else ".-", color=colour, lw=1
                    )
                if len(xs) and metric != "model":
                    axes.fill_between(
                        xs, *(100 * np.array(list(map(wilson, hits, counts))).T), color=colour, alpha=0.15, lw=0
                    )
        axes.set(
            title=f"SF{sf}", xlabel=_X_LABELS.get(experiment, "SNR, dB"), ylabel="%" if together else f"{group[0]}, %"
        )
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines.keys(), loc="outside right upper", fontsize=8)
    figure.savefig(path, dpi=80)


def _value(value: float | None, unit: str) -> str:
    if value is None or math.isnan(value):
        return ""
    return (
        "never" if math.isinf(value) else f"{value:.1f} dB".replace("-", "−") if unit == "dB" else f"{value:.0f}{unit}"
    )


def _row(claim: Claim) -> str:
    remark = ""
    if claim.differs:
        better = (claim.ours > claim.published) == (claim.unit == "%")
        remark = f"[{'better' if better else 'worse'} here](#{claim.why})"
    return f"| {claim.text} | {_value(claim.published, claim.unit)} | {_value(claim.ours, claim.unit)} | {remark} |"


def _pairings(results: Results) -> list[str]:
    rows = results.of("load")
    metrics = [metric for metric in dict.fromkeys(rows["metric"].to_pylist()) if " by " in metric]
    lines = [
        "Each pairing at 60 frames/s, SF8 / SF10:",
        "",
        f"| Synchroniser | {' | '.join(metrics)} |",
        "|---" * (1 + len(metrics)) + "|",
    ]
    for method in dict.fromkeys(results.of("load", metric=metrics[0])["method"].to_pylist()):
        cells = (
            " / ".join(_value(results.at(60, "load", sf, method, metric), "%") for sf in (8, 10)) for metric in metrics
        )
        lines.append(f"| {method} | {' | '.join(cells)} |")
    return [*lines, ""]


def write_page(results: Results, folder: Path, command: str) -> Path:
    lines = [
        "# The LZn paper, claim by claim", "",
        f"Written by `{command}`. *LZn* is `--receiver paper`'s synchroniser. The rivals are re-implementations.",
        "*Detected* is an estimate within half a chip and half a bin. *Decoded* is an exact payload, from any of the",
        "demodulators that an experiment uses. Bands in the plots are 95% Wilson intervals. A remark stands where "
        "ours is",
        "more than 0.5 dB or 5 points from the paper's. Figures that the paper gives as gaps are worked out.", "",
    ]  # fmt: skip
    if not len(results.of("sensitivity", method=PEER)):
        lines += [f"{ABSENT}.", ""]
    for heading, (experiments, claims) in SECTIONS.items():
        rows = [_row(claim) for claim in claims(results) if not math.isnan(claim.ours)]
        lines += [f"## {heading}", ""]
        lines += ["| Claim | Paper | Here | |", "|---|---|---|---|", *rows, ""] if rows else []
        lines += [] if rows or any(len(results.of(name)) for name in experiments) else ["Not run.", ""]
        for experiment in (name for name in experiments if len(results.of(name))):
            _plot(results, experiment, folder / f"{experiment}.png")
            sizes = results.of(experiment).group_by(["sf", "x", "method", "metric"]).aggregate([("n", "sum")])["n_sum"]
            counts = " to ".join(map(str, sorted({min(sizes.to_pylist()), max(sizes.to_pylist())})))
            lines += [f"![{experiment}]({experiment}.png) There are {counts} trials a point.", ""]
            lines += _pairings(results) if experiment == "load" else []
    page = folder / "results.md"
    page.write_text("\n".join(lines) + "\n" + _REASONS.read_text(encoding="utf-8"), encoding="utf-8")
    return page
