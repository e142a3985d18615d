"""Read any SDR that SoapySDR has a driver for. The address is `soapy:` and the device's arguments."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lzn.ingest.source import Source
from lzn.pipeline.records import Chunk, InputError

from .arrival_clock import Bookmark
from .raw_stream import BareStream
from .reader import POLL_S, Rejects, log


def read_soapy(source: Source, rejects: Rejects, bookmark: Bookmark | None) -> Iterator[Chunk | None]:
    if source.rate_hz is None or source.center_hz is None:
        raise InputError(f"{source.address} must be tuned: give --center and --rate")
    try:
        import SoapySDR as soapy
    except ImportError:
        raise InputError(
            "SoapySDR's Python module is missing: install python3-soapysdr (Debian) or soapysdr (conda-forge)"
        ) from None
    receive = soapy.SOAPY_SDR_RX
    try:
        device = soapy.Device(source.address.removeprefix("soapy:").removeprefix("//"))
        device.setSampleRate(receive, 0, source.rate_hz)
        device.setFrequency(receive, 0, source.center_hz)
        if source.gain_db is not None:
            device.setGain(receive, 0, source.gain_db)
        elif device.hasGainMode(receive, 0):
            device.setGainMode(receive, 0, True)
        handle = device.setupStream(receive, soapy.SOAPY_SDR_CF32)
    except RuntimeError as error:
        raise InputError(f"cannot open {source.address} ({error}): list devices with `SoapySDRUtil --find`") from None
    rate_hz = device.getSampleRate(receive, 0) or source.rate_hz
    if abs(rate_hz / source.rate_hz - 1) > 1e-6:
        log.warning(f"{source.address} runs at {rate_hz:.0f} S/s, the nearest that it can")
    stream = BareStream(replace(source, format="cf32", rate_hz=rate_hz), bookmark)
    device.activateStream(handle)
    try:
        yield None
        while True:
            samples = np.empty(1 << 16, np.complex64)
            count = device.readStream(handle, [samples], len(samples), timeoutUs=int(POLL_S * 1e6)).ret
            if count == soapy.SOAPY_SDR_OVERFLOW:
                stream.interrupt()
            elif count < 0 and count != soapy.SOAPY_SDR_TIMEOUT:
                raise InputError(f"{source.address} failed ({soapy.errToStr(count)}): check the device and its cable")
            yield stream.take(memoryview(samples[:count].tobytes())) if count > 0 else None
    finally:
        device.deactivateStream(handle)
        device.closeStream(handle)
