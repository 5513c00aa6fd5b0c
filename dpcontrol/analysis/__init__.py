"""Simulation, comparison, audits and plots."""
