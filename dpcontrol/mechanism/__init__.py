"""The mechanism, its file format, and the accountant."""

from .mechanism import Mechanism, load

__all__ = ["Mechanism", "load"]
