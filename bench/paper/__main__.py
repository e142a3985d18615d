"""Run the experiments over Ray and write the results page. A run that is stopped goes on where it was."""

import argparse
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from lzn.cli.console import Progress, log, start_logging
from lzn.cluster.ray_session import ray_session
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import InputError
from lzn.settings.radio import RADIO
from lzn.settings.setting import check

from ..captures import ABSENT as NO_CAPTURES
from ..captures import captures
from ..peer import ABSENT, gnuradio_python
from .claims import Results
from .contest import Tally
from .experiments import Task, tasks
from .page import write_page
from .recording import judge_recording

_RADIO_FLAGS = ("format", "rate", "center", "channel", "offset", "bw", "preamble", "max_cfo", "ldro")


def _row(experiment: str, sf: int, x: float, tally: Tally) -> dict[str, Any]:
    return {"experiment": experiment, "sf": sf, "x": x} | asdict(tally) | {"hits": float(tally.hits)}


def run_task(task: Task) -> list[dict[str, Any]]:
    return [_row(task.run.__name__, task.sf, task.x, tally) for tally in task.run(task.sf, task.x, task.n, task.seed)]


def keep(task: Task, rows: list[dict[str, Any]], parts: Path) -> None:
    pq.write_table(pa.Table.from_pylist(rows), parts / "draft")
    os.replace(parts / "draft", parts / f"{task.name}.parquet")


def _run_missing(planned: list[Task], parts: Path, address: str | None) -> None:
    missing = [task for task in planned if not (parts / f"{task.name}.parquet").exists()]
    progress = Progress()
    if not missing:
        return
    warm_up()
    with ray_session(address):
        import ray

        remote = ray.remote(run_task)
        running = {remote.remote(task): task for task in missing}
        while running:
            (done,), _ = ray.wait(list(running))
            keep(running.pop(done), ray.get(done), parts)
            progress.show(f"{len(planned) - len(running)} of {len(planned)} tasks")
    progress.clear()


def _own_recording(given: argparse.Namespace) -> None:
    if not (given.recording and given.truth):
        raise InputError("--recording and --truth go together: give both")
    radio = check({key: getattr(given, key) for key in _RADIO_FLAGS}, RADIO)
    rows = [_row("recording", sf, 0.0, tally) for sf, tally in judge_recording(given.recording, given.truth, radio)]
    pq.write_table(pa.Table.from_pylist(rows), given.out / "recording.parquet")
    for row in rows:
        print(f"SF{row['sf']} {row['method']:12} {row['metric']:20} {row['hits']:5.0f} of {row['n']}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m bench.paper", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for Parquet, plots and results.md")
    parser.add_argument("--quick", action="store_true", help="few frames and points: a check that everything runs")
    parser.add_argument("--repeats", type=int, default=1, help="multiply every sample size")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--address", help="a Ray cluster whose nodes can import `bench`")
    parser.add_argument("--recording", help="run every method on this recording instead")
    parser.add_argument("--truth", type=Path, help="its frames, as JSON lines with payload, sf and sync_word")
    for key in _RADIO_FLAGS:
        parser.add_argument(f"--{key.replace('_', '-')}", help="of the recording, as for `lzn decode`")
    given = parser.parse_args(arguments)
    start_logging()
    try:
        if given.repeats < 1 or given.seed < 0:
            raise InputError("--repeats counts from 1, and --seed from 0")
        (given.out / "parts").mkdir(parents=True, exist_ok=True)
        for present, message in ((gnuradio_python(), ABSENT), (captures() or given.recording, NO_CAPTURES)):
            if not present:
                log.info(message)
        if given.recording or given.truth:
            return _own_recording(given)
        planned = tasks(given.quick, given.repeats, given.seed)
        _run_missing(planned, given.out / "parts", given.address)
        table = pa.concat_tables(pq.read_table(given.out / "parts" / f"{task.name}.parquet") for task in planned)
        pq.write_table(table, given.out / "results.parquet")
        flags = (
            " --quick" * given.quick
            + f" --repeats {given.repeats}" * (given.repeats > 1)
            + f" --seed {given.seed}" * bool(given.seed)
        )
        print(write_page(Results(table), given.out, f"python -m bench.paper{flags}"))
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "stopped; run it again to go on\n")


if __name__ == "__main__":
    main()
