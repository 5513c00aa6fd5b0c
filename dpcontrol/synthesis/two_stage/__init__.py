"""Find the static matrix that aggregates the participants in `two_stage`.

Once each signal is measured in units of the noise that would protect it alone, both kinds of query
lead to one problem. The channel is ``D y + unit noise``, and we

    minimise error(D)   over D,   with every diagonal block of D'D at most I.

A block is a group of signals that one participant can change together. The error depends on D only
through ``M = D'D``, and is convex and decreasing in M, so duality gives a lower bound.

``states`` and ``filters`` bring the two kinds of query to this form and back. The direct methods
are ``interior_point`` and ``many_kinds`` for the first, and ``fixed_point`` for the second. ``sdp``
has their semidefinite programs.
"""

from .designer import two_stage

__all__ = ["two_stage"]
