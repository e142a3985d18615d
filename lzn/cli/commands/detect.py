"""`lzn detect`, which is `lzn decode` without the payloads and the outputs that need them."""

from dataclasses import replace

from lzn.settings.common import LIVE_OUTPUTS

from . import decode

_NEED_PAYLOADS = ("out", *LIVE_OUTPUTS, "save_failed", "apart", "keys", "web", "tiles")
ARGUMENTS = replace(decode.ARGUMENTS, own={k: v for k, v in decode.ARGUMENTS.own.items() if k not in _NEED_PAYLOADS})
run = decode.run
