"""What the user may be told about data in which it is hidden who is present.

A warning may rest only on the arguments and on the declared types of columns. A refusal may also
rest on the rows, but it then tells something without noise, and an accountant keeps the charge.
"""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator

from ..core.errors import PrivateRefusalError

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@contextlib.contextmanager
def reading_rows(hidden: bool) -> Iterator[None]:
    """Around all code that looks at rows: if they are `hidden`, whatever it raises is private."""
    try:
        yield
    except Exception as error:
        if not hidden or isinstance(error, PrivateRefusalError):
            raise
        # Our own messages quote no reading. Those of other kinds of error might.
        ours = type(error) in (ValueError, TypeError)
        cause = str(error) if ours else f"data could not be read ({type(error).__name__})"
        refusal = PrivateRefusalError(
            f"{cause}. This refusal depends on the data, so do not publish it"
        )
        try:
            raise refusal from None
        finally:
            refusal.__context__ = None  # An error report could print it.


def warn(message: str) -> None:
    """Warn at the user's own line. No noise has been drawn yet, so raising this loses nothing."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
