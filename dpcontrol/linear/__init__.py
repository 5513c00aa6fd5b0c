"""Floating-point systems theory. Mistakes here cost accuracy, never privacy."""
