"""Where a transmitter is, from the times at which gateways with exact clocks heard it."""
