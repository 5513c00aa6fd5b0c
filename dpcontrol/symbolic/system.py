"""State-space systems whose matrices are SymPy expressions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import scipy.signal
import sympy as sp

from ..core.systems import System, timebase
from ..linear.conversion import as_state_space
from .arguments import Expression, MatrixLike, as_matrix, evaluated, exact, require_fit


class SymbolicSystem(NamedTuple):
    """A discrete-time system whose matrices are SymPy expressions.

    ::

        x[t+1] = A x[t] + B u[t]
          y[t] = C x[t] + D u[t]

    It unpacks as ``A, B, C, D``. `sympy.latex` and notebooks show it as a
    partitioned matrix.

    Examples
    --------
    >>> import sympy as sp
    >>> from dpcontrol.symbolic import SymbolicSystem
    >>> print(sp.latex(SymbolicSystem(*sp.symbols("a b c d"))))
    \\left[\\begin{array}{c|c} a & b \\\\ \\hline c & d \\end{array}\\right]
    """

    A: Expression
    B: Expression
    C: Expression
    D: Expression

    @classmethod
    def generic(
        cls, names: str, *, states: Expression, inputs: Expression, outputs: Expression
    ) -> SymbolicSystem:
        """Make a system of four matrix symbols.

        Parameters
        ----------
        names : str
            The four names, separated by spaces.
        states, inputs, outputs : int or Symbol
            The dimensions.

        Examples
        --------
        >>> from dpcontrol.symbolic import SymbolicSystem
        >>> SymbolicSystem.generic("F G H K", states=3, inputs=2, outputs=1).B.shape
        (3, 2)
        """
        if not isinstance(names, str) or len(names.split()) != 4:
            raise ValueError(f'names must be four names, as in "A B C D", not {names!r}')
        A, B, C, D = names.split()
        return cls(
            sp.MatrixSymbol(A, states, states),
            sp.MatrixSymbol(B, states, inputs),
            sp.MatrixSymbol(C, outputs, states),
            sp.MatrixSymbol(D, outputs, inputs),
        )

    def subs(self, values: dict[Expression, Expression]) -> SymbolicSystem:
        """Replace symbols by numbers, expressions or matrices.

        Parameters
        ----------
        values : dict
            Maps each scalar or matrix symbol to its replacement.

        Examples
        --------
        >>> import sympy as sp
        >>> from dpcontrol.symbolic import SymbolicSystem
        >>> a = sp.Symbol("a")
        >>> SymbolicSystem(a, 1 - a, 1, 0).subs({a: 0.75}).B
        Matrix([[1/4]])
        """
        replacements = {
            symbol: as_matrix(value, str(symbol))
            if isinstance(symbol, sp.MatrixSymbol)
            else exact(sp.sympify(value))
            for symbol, value in values.items()
        }
        return SymbolicSystem(*(evaluated(M.subs(replacements)) for M in as_system(self, "self")))

    def _latex(self, printer: Any) -> str:
        A, B, C, D = (printer._print(M) for M in self)
        rows = rf"{A} & {B} \\ \hline {C} & {D}"
        return rf"\left[\begin{{array}}{{c|c}} {rows} \end{{array}}\right]"

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {sp.latex(self)}$"


SystemLike = System | Sequence[MatrixLike]


def as_system(value: SystemLike, name: str) -> SymbolicSystem:
    """Convert an argument to a system whose matrices fit together."""
    if isinstance(
        value, ct.StateSpace | ct.TransferFunction | scipy.signal.dlti | scipy.signal.lti
    ):
        if not timebase(value):
            raise ValueError(
                f"{name} must be discrete-time, but has dt={value.dt}. "
                "Sample it with control.c2d, or set dt"
            )
        value = ct.ssdata(as_state_space(value))
    if not isinstance(value, Sequence) or len(value) != 4:
        raise TypeError(
            f"{name} must be four matrices (A, B, C, D) or an LTI system, not {value!r}"
        )
    names = [f"{name}'s {letter}" for letter in "ABCD"]
    A, B, C, D = map(as_matrix, value, names)
    if sp.zeros(1, 1) == D:  # As in python-control, a plain 0 fits any shape.
        D = evaluated(sp.ZeroMatrix(C.rows, B.cols))
    require_fit(names[0], A, 1, names[0], A, 0)
    require_fit(names[1], B, 0, names[0], A, 0)
    require_fit(names[2], C, 1, names[0], A, 0)
    require_fit(names[3], D, 0, names[2], C, 0)
    require_fit(names[3], D, 1, names[1], B, 1)
    return SymbolicSystem(A, B, C, D)
