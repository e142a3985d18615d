"""Read any SDR that SoapySDR has a driver for. The address is `soapy:` and the device's arguments."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lzn.ingest.source import Source
from lzn.pipeline.records import Chunk, InputError

from .arrival_clock import Checkpoint
from .raw_stream import BareStream
from .reader import POLL_S, Rejects, log

_DEAD_S, _REOPEN_S = 3.0, 1.0  # an unplugged device gives no error, and only times out
_START_NS = 200_000_000


@contextlib.contextmanager
def _opened(soapy: Any, source: Source) -> Iterator[tuple[Any, Any]]:
    """Open and tune the device, and yield it with its stream."""
    receive = soapy.SOAPY_SDR_RX
    device = soapy.Device(source.address.removeprefix("soapy:").removeprefix("//"))
    with contextlib.ExitStack() as stack:
        stack.callback(device.close)  # SoapySDR would otherwise give the same dead device again
        channels = list(range(source.antennas or 1))
        if len(channels) > 1 and (most := device.getNumChannels(receive)) < len(channels):
            raise InputError(f"{source.address} has {most} receiving channel(s): give no more --antennas than that")
        for channel in channels:
            device.setSampleRate(receive, channel, source.rate_hz)
            device.setFrequency(receive, channel, source.center_hz)
            if source.gain_db is not None:
                if device.hasGainMode(receive, channel):
                    device.setGainMode(receive, channel, False)
                device.setGain(receive, channel, source.gain_db)
        handle = device.setupStream(receive, soapy.SOAPY_SDR_CF32, channels)
        stack.callback(device.closeStream, handle)
        if len(channels) > 1 and device.hasHardwareTime():  # a USRP starts two channels only at a stated time
            device.activateStream(handle, soapy.SOAPY_SDR_HAS_TIME, device.getHardwareTime() + _START_NS)
        else:
            device.activateStream(handle)
        stack.callback(device.deactivateStream, handle)
        yield device, handle


def _read(soapy: Any, device: Any, handle: Any, stream: BareStream) -> Iterator[Chunk | None]:
    """Yield the device's chunks until SoapySDR raises RuntimeError."""
    heard_s = time.monotonic()
    while time.monotonic() < heard_s + _DEAD_S:
        samples = np.empty((stream.format.antennas, 1 << 16), np.complex64)
        result = device.readStream(handle, list(samples), samples.shape[1], timeoutUs=int(POLL_S * 1e6))
        count = result.ret
        time_ns = result.timeNs if result.flags & soapy.SOAPY_SDR_HAS_TIME else None
        if count == soapy.SOAPY_SDR_OVERFLOW:
            stream.interrupt()
        elif count < 0 and count != soapy.SOAPY_SDR_TIMEOUT:
            raise RuntimeError(soapy.errToStr(count))
        yield stream.take(memoryview(samples[:, :count].T.tobytes()), time_ns) if count > 0 else None
        heard_s = time.monotonic() if count > 0 else heard_s
    raise RuntimeError("it has stopped sending")


def read_soapy(source: Source, rejects: Rejects, checkpoint: Checkpoint | None) -> Iterator[Chunk | None]:
    """Yield the chunks of a SoapySDR device. A device that fails once it has been opened is opened again and again."""
    if source.rate_hz is None or source.center_hz is None:
        raise InputError(f"{source.address} must be tuned: give --center and --rate")
    try:
        import SoapySDR as soapy
    except ImportError:
        raise InputError(
            "SoapySDR's Python module is missing: install python3-soapysdr (Debian) or soapysdr (conda-forge)"
        ) from None
    stream = None
    said = False
    while True:
        try:
            with _opened(soapy, source) as (device, handle):
                rate_hz = device.getSampleRate(soapy.SOAPY_SDR_RX, 0) or source.rate_hz
                if stream is None and abs(rate_hz / source.rate_hz - 1) > 1e-6:
                    log.warning(f"{source.address} runs at {rate_hz:.0f} S/s, the nearest that it can")
                stream = stream or BareStream(replace(source, format="cf32", rate_hz=rate_hz), checkpoint)
                yield None
                for chunk in _read(soapy, device, handle, stream):
                    said = said and chunk is None
                    yield chunk
        except RuntimeError as error:
            if stream is None:
                raise InputError(
                    f"cannot open {source.address} ({error}): list devices with `SoapySDRUtil --find`"
                ) from None
            if not said:
                log.warning(f"{source.address} has failed ({error}); trying again (is it plugged in?)")
            said = True
            stream.interrupt()
        for _ in range(round(_REOPEN_S / POLL_S)):
            time.sleep(POLL_S)
            yield None
