"""MATLAB's and Octave's files, up to version 7. The samples are the one complex array in them."""

import io
import logging
from dataclasses import replace

import numpy as np

from lzn.ingest.sample_formats import CF32
from lzn.pipeline.records import InputError

from .antennas import check_antennas
from .recording import Capture, Recording
from .stored import Stored

_RATES = ("fs", "rate", "samplerate", "samprate", "samplingrate")
_CENTERS = ("fc", "center", "centre", "centerfrequency", "centerfreq")
log = logging.getLogger("lzn")


def open_mat(source: Stored) -> Recording:
    import scipy.io  # slow to import

    path = source.path
    try:
        with source.open() as file:
            variables = {name: value for name, value in scipy.io.loadmat(file).items() if isinstance(value, np.ndarray)}
    except NotImplementedError:
        raise InputError(f"{path} is a MAT file of version 7.3: save it again with -v7") from None
    except Exception:  # SciPy raises whatever a damaged file leads to
        raise InputError(f"{path} is not a whole, binary MAT file: save it again with -v7") from None
    signals = {
        name: value
        for name, value in variables.items()
        if value.dtype.kind == "c" and value.size > 1 and value.ndim == 2
    }
    if len(signals) != 1:
        raise InputError(f"{path} holds {', '.join(signals) or 'no complex array'}: save just one complex array in it")
    scalars = {
        name: float(value.item()) for name, value in variables.items() if value.size == 1 and value.dtype.kind in "fiu"
    }

    def stated(names: tuple[str, ...], meaning: str) -> float | None:
        found = [
            name for name, value in scalars.items() if name.lower().replace("_", "") in names and 1e3 <= value < 1e12
        ]
        if len(found) == 1:
            log.info(f"{path}: taking its variable {found[0]} for the {meaning}, unless a flag gives that")
        return scalars[found[0]] if len(found) == 1 else None

    (samples,) = signals.values()
    antennas = check_antennas(f"{path}, with an array of shape {samples.shape},", min(samples.shape))
    with np.errstate(over="ignore"):
        raw = CF32.encode(samples if samples.shape[1] == antennas else samples.T)
    capture = Capture(0, len(raw), center_hz=stated(_CENTERS, "centre"))
    return Recording(
        path.stem, lambda: io.BytesIO(raw), replace(CF32, antennas=antennas), stated(_RATES, "rate"), (capture,)
    )
