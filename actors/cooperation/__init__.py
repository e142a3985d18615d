"""Where the service lets its gateways help each other."""
