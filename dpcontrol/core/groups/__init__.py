"""Exact sums by group, of participants who may be absent."""
