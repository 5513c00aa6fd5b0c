"""Opening a saved mechanism or controller."""

from typing import Any

from .feedback import PrivateController
from .feedback.problem import Problem
from .mechanism import Mechanism
from .mechanism.storage import design_arguments
from .runtime import files


def load(path: files.FilePath) -> Mechanism | Any:
    """Open a design written by `Mechanism.save` or `PrivateController.save`, and certify it again.

    The noise is set afresh from the stored filters and budget, never from a stored sigma. The
    checksum catches accidents, not forgery: print the result to see what it protects.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Mechanism or PrivateController

    Raises
    ------
    ValueError
        If the file is truncated, edited, or of a newer format.
    """
    fields = files.read(path, "mechanism")
    with files.understanding(path):
        arguments, options = design_arguments(fields)
        mechanism = Mechanism(*arguments, **options)
        if "controller" not in fields:
            return mechanism
        problem = Problem.from_fields(fields["controller"], mechanism.queries)
        return PrivateController(problem, mechanism)
