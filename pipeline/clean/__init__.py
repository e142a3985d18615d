"""Between stages 1 and 2: take carriers and pulses out of a channel stream. Only `best` does this."""
