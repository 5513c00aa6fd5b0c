"""Streams, the parties' halves, and checkpoints."""
