"""Stage 6: rebuild a decoded frame, measure it, subtract it, and search again underneath."""
