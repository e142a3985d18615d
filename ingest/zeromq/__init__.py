"""Both ends of the ZeroMQ link between a gateway and the service."""
