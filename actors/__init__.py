"""Ray actors that place the stages, with flow control and recovery."""
