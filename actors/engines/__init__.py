"""Receivers whose stages run in actors: for live streams, and for recordings."""
