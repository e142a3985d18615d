"""The trackers for a path that moves: one follows a complex gain, and the other reads powers alone."""
