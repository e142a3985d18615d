"""Sources of timed sample blocks, and the gateway side of the link."""
