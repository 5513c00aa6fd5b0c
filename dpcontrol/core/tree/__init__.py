"""Sums over nested blocks of steps, for running totals under Laplace noise."""
