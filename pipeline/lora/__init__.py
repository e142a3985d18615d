"""What a LoRa transmitter sends: the bit chain, the waveform, and what is expected of it."""
