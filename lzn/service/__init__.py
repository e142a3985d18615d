"""The loop of `lzn serve`, and what it knows of each gateway. The actors that it runs are in `actors/`."""
