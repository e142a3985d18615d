"""Outputs that take each reception as it comes."""
