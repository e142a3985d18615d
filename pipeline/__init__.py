"""The signal stages: arrays in, small records out. No I/O and no Ray."""
