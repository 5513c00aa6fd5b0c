"""The postfilter that a designer or the user gives as a linear system."""

from .postfilter import FixedPostfilter

__all__ = ["FixedPostfilter"]
