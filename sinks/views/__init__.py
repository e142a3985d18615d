"""Queries, reports and plots, for people."""
