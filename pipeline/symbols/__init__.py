"""Cut single symbols out of a channel stream. Fine sync, demodulation and cancelling share this."""
