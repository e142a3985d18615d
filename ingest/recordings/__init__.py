"""Recordings, in each container that people save them in."""
