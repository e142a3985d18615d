"""The stages put together for whole streams: many channels, gaps, time, and unknown settings."""
