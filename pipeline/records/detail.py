"""What the receiver saw inside one frame."""

from dataclasses import dataclass

from .arrays import Doubles, Floats, Ints, Samples


@dataclass(frozen=True, slots=True, eq=False)
class Detail:
    """This is the inside of a decoded frame. Each array has one row for each of its `n` symbols after the downchirps.

    A symbol has `2**sf` bins. Bin 0 is the preamble's, and a chirp that starts higher lies in a higher bin.
    """

    #: (n, 2**sf): the natural logarithm of each bin's likelihood, before error correction and after any frame that
    #: was cancelled earlier. A row's largest value is 0, and very unlikely bins share a floor.
    log_likelihoods: Floats
    #: (n,): the bin of each symbol, as corrected by the code.
    symbols: Ints
    #: (n,): each symbol's complex amplitude, where 1 is full scale. Its phase is against the carrier in `cfo_hz`.
    gains: Samples
    #: (n,): how far the tracked carrier lies over the channel's centre, in the middle of each symbol.
    cfo_hz: Doubles
