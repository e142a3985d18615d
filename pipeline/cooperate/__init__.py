"""Gateways that help each other: look where another has a lead, decode together, and cancel what another decoded."""
