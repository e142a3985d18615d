"""`lzn compile`."""

from lzn.cli.console import log
from lzn.cli.options import Arguments, Given
from lzn.pipeline.receiver.compile_ahead import compile_ahead
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import Channel
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.simd.cache_key import cache_root

ARGUMENTS = Arguments()


def run(given: Given) -> None:
    compile_ahead()
    warm_up()
    make_scanner(Channel(sfs=tuple(range(5, 13)), polarities=(False, True)), 0)
    log.info(f"the kernels are compiled, in {cache_root()}")
