"""Stage 4: give each symbol's likelihoods, while tracking the carrier and the clock."""
