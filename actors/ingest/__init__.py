"""Where gateways are read: a few ingest actors, each of which serves many."""
