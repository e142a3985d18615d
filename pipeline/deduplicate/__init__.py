"""Stage 7: one report for each transmission, within a gateway and across gateways."""
