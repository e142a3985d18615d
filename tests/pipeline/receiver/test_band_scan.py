"""A loud frame makes a scan neither slow nor blind."""

from lzn.pipeline.receiver.band_scan import USUAL_BANDWIDTHS_HZ, survey
from lzn.pipeline.records import Chunk, Hypothesis, Run
from lzn.pipeline.schedule.duplicates import strongest_of_each_window
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import on_air


def test_only_the_crest_of_each_ridge_is_kept():
    ridge = [Hypothesis(7, False, 2.0 * k, 0.0, 100.0 - abs(k - 40.2), 2048) for k in range(128)]
    apart = [Hypothesis(7, False, 0.0, 0.0, 5.0, 2304), Hypothesis(7, True, 0.0, 0.0, 5.0, 2048)]
    assert strongest_of_each_window([*ridge, *apart]) == [ridge[40], ridge[41], *apart]


def test_a_faint_channel_is_found_during_a_loud_frame():
    loud = Transmission(b"loud", 0.01, 9, snr_db=30, cfo_hz=-200e3)
    faint = Transmission(b"faint", 0.09, 7, snr_db=0, cfo_hz=200e3)
    run, samples = Run(1e6, None), on_air([loud, faint], 1e6)
    found = survey(lambda: [Chunk(run, 0, samples)], run, USUAL_BANDWIDTHS_HZ, [(0, len(samples))])
    assert [(one.offset_hz, one.bandwidth_hz, one.sf, one.frames, one.unread) for one in found] == [
        (-200e3, 125e3, 9, 1, 0),
        (200e3, 125e3, 7, 1, 0),
    ]
