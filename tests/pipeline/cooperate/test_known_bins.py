"""Following a frame whose payload another gateway has decoded, and telling by its symbols that two are one."""

from dataclasses import replace

import numpy as np
import pytest

from lzn.pipeline.cooperate.known_bins import bins_of, follow_known
from lzn.pipeline.cooperate.residuals import subtract
from lzn.pipeline.cooperate.symbol_agreement import LEAST_AGREEMENT, agreement, agreement_with
from lzn.pipeline.records import Channel, Excerpt, SyncEstimate
from lzn.pipeline.schedule.attempt import Context
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.pipeline.symbols.workspace import make_workspace
from tests.helpers import channel_excerpt, noise, reception

FRAME = Transmission(b"the frame that both have", 0.03, cfo_hz=500.0)
HEARD = reception(payload=FRAME.payload)
SYNC = SyncEstimate(7, False, FRAME.sync_s * 250e3, FRAME.cfo_hz * FRAME.symbol_s, 0.0, 0.0, 8)


def follow(excerpt):
    return follow_known(excerpt, SYNC, HEARD, Context(Channel(sfs=(7,)), 1.0, make_workspace(7)))


@pytest.mark.parametrize("snr_db", [-15, 20])
def test_a_known_frame_is_timed_and_cancelled_even_under_the_floor(snr_db):
    excerpt = channel_excerpt([replace(FRAME, snr_db=snr_db)])
    decoded = follow(excerpt)
    assert decoded.reception.sync_sample == pytest.approx(SYNC.anchor, abs=0.5) and decoded.reception.combined
    subtract(excerpt, decoded.rebuilt)
    assert np.mean(np.abs(excerpt.samples) ** 2) == pytest.approx(1, abs=0.1)  # the noise alone is left


def test_neither_noise_nor_another_payload_is_taken_for_it():
    assert follow(Excerpt(noise(50_000), 0)) is None
    assert follow(channel_excerpt([replace(FRAME, payload=b"a frame that is not that")])) is None


def test_unsure_readings_of_one_frame_agree_and_those_of_two_do_not():
    random = np.random.default_rng(0)

    def unsure(heard):
        bins = bins_of(heard)[8:44]
        chances = random.exponential(size=(len(bins), 128))
        chances[np.arange(len(bins)), bins] += 30 * random.exponential(size=len(bins))  # often not the likeliest
        return chances / chances.sum(axis=1, keepdims=True)

    other = reception(payload=random.bytes(len(FRAME.payload)))
    assert agreement(unsure(HEARD), unsure(HEARD)) > LEAST_AGREEMENT > agreement(unsure(HEARD), unsure(other))
    assert agreement_with(unsure(HEARD), HEARD) > 2 * LEAST_AGREEMENT > agreement_with(unsure(other), HEARD)
