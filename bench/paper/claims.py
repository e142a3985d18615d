"""The paper's figures, each beside the way that ours is read from the results."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


@dataclass(frozen=True)
class Results:
    table: pa.Table  # experiment, sf, x, method, metric, hits, n

    def of(self, experiment: str, **equal: object) -> pa.Table:
        wanted = pc.field("experiment") == experiment
        for column, value in equal.items():
            wanted &= pc.field(column) == value
        return self.table.filter(wanted)

    def curve(self, experiment: str, sf: int, method: str, metric: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, hits and n."""
        rows = (
            self.of(experiment, sf=sf, method=method, metric=metric)
            .group_by("x")
            .aggregate([("hits", "sum"), ("n", "sum")])
            .sort_by("x")
        )
        return rows["x"].to_numpy(), rows["hits_sum"].to_numpy(), rows["n_sum"].to_numpy()

    def at(self, x: float, *curve: object) -> float:
        xs, hits, counts = self.curve(*curve)
        return next((100 * h / n for at, h, n in zip(xs, hits, counts, strict=True) if at == x), math.nan)

    def threshold(self, *curve: object) -> float:
        """Where the curve first reaches 99%, by interpolating the logarithm of its losses."""
        xs, hits, counts = self.curve(*curve)
        losses = np.maximum(1 - hits / counts, 0.3 / counts.clip(100))  # none lost is not proof of none
        passing = np.flatnonzero(losses <= 0.01 + 1e-9)
        if not len(passing):
            return math.inf if len(xs) else math.nan
        pair = [passing[0], max(passing[0] - 1, 0)]
        return float(np.interp(math.log(0.01), np.log(losses[pair]), xs[pair]))


@dataclass(frozen=True, slots=True)
class Claim:
    text: str
    published: float
    ours: float
    unit: str
    why: str = ""  # shown if ours is further off than half a dB or five points

    @property
    def differs(self) -> bool:
        tolerance = {"dB": 0.5, "%": 5.0, "": 0.1 * self.published}[self.unit]
        return abs(self.ours - self.published) > tolerance


def _model(results: Results) -> Iterator[Claim]:
    for sf, published in ((8, (-11.7, -13.5, -15)), (10, (-17.2, -18.5, -20.5))):
        for depth, snr_db in zip((1, 2, 7), published, strict=True):
            for kind in ("model", "simulated"):
                ours = results.threshold("one_user", sf, f"L={depth}", kind)
                yield Claim(f"99% in noise, SF{sf}, L={depth}, {kind}", snr_db, ours, "dB", "formula")
    for sf, depth, kind, sir_db in (
        (8, 7, "model", -32),
        (10, 7, "model", -43),
        (8, 2, "simulated", -5),
        (10, 2, "simulated", -6.5),
    ):
        yield Claim(
            f"99% against one interferer, SF{sf}, L={depth}, {kind}",
            sir_db,
            results.threshold("two_users", sf, f"L={depth}", kind),
            "dB",
            "interferer",
        )


def _sensitivity(results: Results) -> Iterator[Claim]:
    for sf, grid, snr_db in (
        (8, "(2,2)", -11.2),
        (10, "(2,2)", -17.2),
        (10, "(1,1)", -15.2),
        (10, "(1,2)", -16.4),
        (10, "(2,1)", -16.4),
        (10, "(4,4)", -17.5),
    ):
        yield Claim(
            f"LZn detects 99%, SF{sf}, grid {grid}",
            snr_db,
            results.threshold("ablation", sf, grid, "detected"),
            "dB",
            "lzn",
        )
    for sf, snr_db in ((8, -11.0), (10, -17.2)):
        yield Claim(
            f"LZn decodes 99%, SF{sf}", snr_db, results.threshold("sensitivity", sf, "LZn", "decoded"), "dB", "lzn"
        )
    published = {("OpenLoRa", 10): -12.2, ("TnB", 8): -1.2, ("CIC", 10): 0.8, ("Pyramid", 10): 2.8}
    for (method, sf), snr_db in published.items():
        ours = results.threshold("sensitivity", sf, method, "detected")
        yield Claim(f"{method} detects 99%, SF{sf}", snr_db, ours, "dB", "rival")
    for metric, share in (("detected", 98), ("decoded", 79)):
        yield Claim(
            f"Pyramid, SF8 at 10 dB, {metric}", share, results.at(10, "sensitivity", 8, "Pyramid", metric), "%", "rival"
        )


def _load(results: Results) -> Iterator[Claim]:
    published = {
        (60, 8, "detected"): {"LZn": 85, "TnB": 55},
        (60, 10, "detected"): {"LZn": 87, "Pyramid": 34, "CIC": 12, "OpenLoRa": 3},
        (5, 10, "detected"): {"LZn": 99, "TnB": 98, "Pyramid": 81, "CIC": 66, "OpenLoRa": 39},
        (60, 10, "decoded"): {"LZn": 60, "TnB": 54, "CIC": 15, "Pyramid": 2, "OpenLoRa": 1},
    }
    for (per_s, sf, metric), shares in published.items():
        for method, share in shares.items():
            why = "rival" if method != "LZn" else "load"
            yield Claim(
                f"{method}, SF{sf}, {per_s} frames/s, {metric}",
                share,
                results.at(per_s, "load", sf, method, metric),
                "%",
                why,
            )


def _two_users(results: Results) -> Iterator[Claim]:
    for symbols, share in ((-1, 75), (0, 50), (0.25, 96), (0.5, 96), (0.75, 96), (1, 75), (10.5, 100)):
        yield Claim(
            f"LZn detects, the other frame {symbols} symbols later",
            share,
            results.at(symbols, "offset", 8, "LZn", "detected"),
            "%",
            "offset",
        )


def _cost(results: Results) -> Iterator[Claim]:
    published = {
        "per window": {"LZn": 4, "TnB": 1, "OpenLoRa": 1, "Pyramid": 16},
        "per hypothesis": {"LZn": 6, "TnB": 432, "OpenLoRa": 2048, "CIC": 2048},
    }
    for metric, counts in published.items():
        for method, count in counts.items():
            yield Claim(f"{method}, FFTs {metric}", count, results.at(0, "ffts", 8, method, metric) / 100, "", "ffts")


#: The heading of each section, its experiments, and its claims.
SECTIONS = {
    "The analytic model": (("one_user", "two_users"), _model),
    "Sensitivity and the fractional grid": (("sensitivity", "ablation"), _sensitivity),
    "Many users": (("load",), _load),
    "Two users": (("offset", "sir"), _two_users),
    "Cost": ((), _cost),
    "Collisions mixed from real captures, in place of the field recordings": (("field",), lambda _: ()),
}
