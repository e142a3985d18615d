"""Where gateways are read: a few ingest actors, each with a thread for each of its gateways."""
