"""Re-implementations of the paper's rivals. Any synchroniser pairs with any demodulator.

To try an idea of your own, add it to one of these tables: every experiment then includes it.
"""

from . import cic, cora, lzn_sync, openlora, tnb
from .trace import Demodulator, Synchroniser

SYNCHRONISERS: dict[str, Synchroniser] = {
    "LZn": Synchroniser(lzn_sync.search, lzn_sync.refine),
    "OpenLoRa": Synchroniser(openlora.search, openlora.refine),
    "TnB": Synchroniser(tnb.search, tnb.refine),
    "CIC": Synchroniser(cic.search, openlora.align),
}
DEMODULATORS: dict[str, Demodulator] = {
    "OpenLoRa": openlora.demodulate,
    "TnB": tnb.demodulate,
    "CIC": cic.demodulate,
    "CoRa": cora.demodulate,
}
