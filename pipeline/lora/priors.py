"""What is expected of a transmitter's clock and carrier before it is heard."""

from lzn.pipeline.records import OVERSAMPLING

# Spreads of the priors. The carrier offset says nothing here about the clock: recordings are
# retuned, satellites have Doppler and some SDRs have two crystals.
_CLOCK_SPREAD_PPM = 15.0  # two ordinary crystals of 10 ppm each
_DRIFT_SPREAD_HZ_PER_S = 180.0  # an SX1262 was seen to drift by 150 as it warmed, and a low satellite's pass by as much
_MAX_DRIFT_SPREAD_BINS = 0.15  # a symbol; narrow channels would otherwise allow anything
_DRIFT_MATTERS_BINS = 0.002  # a symbol: under this, drift turns the downchirps by less than a twentieth of a turn


def clock_spread_samples(sf: int) -> float:
    """Return the standard deviation of a symbol's length."""
    return _CLOCK_SPREAD_PPM * 1e-6 * (OVERSAMPLING << sf)


def drift_priors(sf: int, bandwidth_hz: float) -> list[tuple[float, float]]:
    """Return the mean and spread of the drift in bins a symbol, for one wide prior and then narrow ones for faint
    frames.

    A faint preamble measures its own drift badly, and where that matters a good guess does better.
    """
    unit = min(_DRIFT_SPREAD_HZ_PER_S * ((1 << sf) / bandwidth_hz) ** 2, _MAX_DRIFT_SPREAD_BINS)
    narrow = [(0.0, 0.02), (1.5, 0.3), (-1.5, 0.3)] if unit > _DRIFT_MATTERS_BINS else []
    return [(mean * unit, spread * unit) for mean, spread in [(0.0, 1.0), *narrow]]
