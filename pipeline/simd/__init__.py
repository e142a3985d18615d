"""Compiling and caching kernels, and the vector routines that every stage builds on."""
