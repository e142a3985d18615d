"""Run the stages on one channel: attempt each hypothesis, cancel what decodes, and try the rest again."""
