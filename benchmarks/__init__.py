"""Accuracy and speed beside peers. Run them all with ``python -m benchmarks``."""
