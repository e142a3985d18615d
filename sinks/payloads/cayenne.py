"""Cayenne LPP: sensor values, each after its channel and its type."""

from .meaning import Content, place

_GPS = 136
#: By type: the name, the bytes of each value, whether it is signed, and for each value its steps in one unit.
_TYPES: dict[int, tuple[str, int, bool, tuple[int, ...]]] = {
    0: ("digital_in", 1, False, (1,)), 1: ("digital_out", 1, False, (1,)), 2: ("analog_in", 2, True, (100,)),
    3: ("analog_out", 2, True, (100,)), 100: ("generic", 4, False, (1,)), 101: ("illuminance", 2, False, (1,)),
    102: ("presence", 1, False, (1,)), 103: ("temperature", 2, True, (10,)), 104: ("humidity", 1, False, (2,)),
    113: ("accelerometer", 2, True, (1000,) * 3), 115: ("barometer", 2, False, (10,)),
    116: ("voltage", 2, True, (100,)), 117: ("current", 2, True, (1000,)), 118: ("frequency", 4, False, (1,)),
    120: ("percentage", 1, False, (1,)), 121: ("altitude", 2, True, (1,)), 125: ("concentration", 2, False, (1,)),
    128: ("power", 2, False, (1,)), 130: ("distance", 4, False, (1000,)), 131: ("energy", 4, False, (1000,)),
    132: ("direction", 2, False, (1,)), 133: ("time", 4, False, (1,)), 134: ("gyrometer", 2, True, (100,) * 3),
    135: ("colour", 1, False, (1,) * 3), _GPS: ("gps", 3, True, (10_000, 10_000, 100)), 142: ("switch", 1, False, (1,)),
}  # fmt: skip


def sensor_values(data: bytes) -> Content | None:
    """Return the values, named as `temperature_3` is for channel 3.

    Return None unless all of the data is understood.
    """
    found: Content = {}
    while data:
        if len(data) < 2 or data[1] not in _TYPES:
            return None
        name, size, signed, steps = _TYPES[data[1]]
        channel, kind = data[:2]
        data = data[2:]
        if len(data) < size * len(steps):
            return None
        wholes = (int.from_bytes(data[size * k :][:size], signed=signed) for k in range(len(steps)))
        values = [whole if step == 1 else whole / step for whole, step in zip(wholes, steps, strict=True)]
        found[f"{name}_{channel}"] = values[0] if len(values) == 1 else values
        data = data[size * len(steps) :]
        found |= place(*values[:2]) if kind == _GPS else {}
    return found
