"""Transmitters and paths, for tests, benchmarks and the demo. The receiver never imports this."""
