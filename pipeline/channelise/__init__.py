"""Stage 1: a wideband stream in, each channel at two samples a chip out."""
