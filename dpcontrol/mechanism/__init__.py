"""The mechanism, its file format, and the accountant."""

from .mechanism import Mechanism

__all__ = ["Mechanism"]
