"""When a candidate waits, starts again, or is given up. These functions decide, and change nothing."""

from collections.abc import Iterable

from lzn.pipeline.records import OVERSAMPLING, Hypothesis

from .candidate import Candidate, State
from .duplicates import in_step

NOTICE_SYMBOLS = 20  # from a frame's first sample until it is a candidate
PATIENCE_SYMBOLS = 300  # how long a failed frame waits for those on top of it to be decoded
# A loud frame's data raises false hypotheses up to this level, once the frame is within 6 dB of the noise.
_FAINT_LEVEL, _LOUD_SNR = 20.0, 0.25
_DROWNED = 16.0  # times weaker than a frame of its own SF
_MOST_STRONGER = 4  # undecoded frames on top, under which a frame can still be read without a known gain
_WIDE_PEAK_SAMPLES = 24  # on each side
_PILE_UP = 2  # with more failed frames than this on top, one of them may yet come free


def drowns(loud: Hypothesis, weak: Hypothesis) -> bool:
    if loud.level < max(_LOUD_SNR * (1 << loud.sf), 4 * _FAINT_LEVEL):
        return False
    return weak.level < _FAINT_LEVEL or (weak.sf == loud.sf and _DROWNED * weak.level < loud.level)


def postponed_until(candidate: Candidate, others: Iterable[Candidate], now: float) -> int | None:
    """Return the position until which a candidate should wait, if it should.

    A weak hypothesis under a loud frame that is still on the air is most likely that frame's doing.
    """
    if candidate.sync is None:
        for other in others:
            above = other.first < candidate.hypothesis.boundary and now < other.wake
            if above and not other.has_failed and drowns(other.hypothesis, candidate.hypothesis):
                return other.wake
    return None


def is_a_side_lobe(candidate: Candidate, others: Iterable[Candidate]) -> bool:
    """The edge of a neighbouring channel's frame makes a wide peak, with many hypotheses on it."""
    ours = candidate.hypothesis
    reach_samples = NOTICE_SYMBOLS * (OVERSAMPLING << candidate.hypothesis.sf)
    return any(
        in_step(ours, theirs, _WIDE_PEAK_SAMPLES) and abs(ours.boundary - theirs.boundary) < reach_samples
        for theirs in (other.hypothesis for other in others if other.failure and other.failure.next_door)
        if ours.level < theirs.level
    )


def is_due(candidate: Candidate, others: Iterable[Candidate], now: float) -> bool:
    """Tell whether a candidate should have its turn now.

    Trying it as on a path that moves is costly, and waits while colliders are the likelier cause.
    """
    if candidate.state is not State.STILL_FAILED:
        return candidate.wake <= now and candidate.state is not State.FAILED
    ours = candidate.hypothesis
    stronger = 0
    for other in others:
        if other.sync and other is not candidate and other.first < candidate.read and candidate.first < other.wake:
            theirs = other.hypothesis
            ratio = theirs.level / ours.level * 2.0 ** (ours.sf - theirs.sf)  # of their powers
            stronger += ratio > 1
            hides = ratio > (1 / _DROWNED if theirs.sf == ours.sf else 1)
            if stronger > _MOST_STRONGER or (hides and not other.has_failed):
                return False
    return True


def state_after_cancelling(candidate: Candidate, cancelled_sf: int) -> State:
    """Return the new state of a candidate whose samples have changed.

    Another SF is only noise to it, so it may well succeed as it is.
    """
    under_way = candidate.state in (State.READING, State.DISTURBED) and candidate.sync is not None
    return State.DISTURBED if under_way and candidate.hypothesis.sf != cancelled_sf else State.WAITING


def is_patient(candidate: Candidate, now: int) -> bool:
    return now - candidate.wake < PATIENCE_SYMBOLS * (OVERSAMPLING << candidate.hypothesis.sf)


def may_be_uncovered(candidate: Candidate, others: Iterable[Candidate], now: int, notice_samples: int) -> bool:
    """Tell whether a frame on top of it may yet be cancelled. A frame may go unnoticed for `notice_samples`."""
    if now - candidate.wake < notice_samples:
        return True
    above = [c for c in others if c is not candidate and c.first < candidate.wake and candidate.first < c.wake]
    if any(other.wake > now for other in above):
        return True
    waking = not candidate.has_failed or any(other.wake > now - notice_samples for other in above)
    return (waking or len(above) > _PILE_UP) and is_patient(candidate, now)
