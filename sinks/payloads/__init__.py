"""What payloads say in the clear, one module for each protocol."""
