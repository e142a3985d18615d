"""The stages put together: which method runs, when each hypothesis is tried, and whole streams."""
