"""Read a state-space system off linear equations in signals."""

import sympy as sp

from .arguments import Expression, evaluated
from .system import SymbolicSystem


class Equations:
    """Write linear equations in signals, and read a system off them.

    Matrices enter as placeholder symbols, so that a derivation is the same for
    matrix symbols as for explicit matrices, and are put back at the end.
    """

    def __init__(self) -> None:
        self._symbols: dict[Expression, Expression] = {}
        self._signals: list[Expression] = []

    def symbol(self, matrix: Expression) -> Expression:
        """Return the placeholder of a matrix."""
        fresh = sp.MatrixSymbol(f"_M{len(self._symbols)}", *matrix.shape)
        return self._symbols.setdefault(matrix, fresh)

    def signal(self, matrix: Expression) -> Expression:
        """Return a new vector that `matrix` can multiply."""
        self._signals.append(sp.MatrixSymbol(f"_s{len(self._signals)}", matrix.cols, 1))
        return self._signals[-1]

    def step(
        self, sys: SymbolicSystem, x: Expression, u: Expression
    ) -> tuple[Expression, Expression]:
        """Return the next state and the output."""
        A, B, C, D = map(self.symbol, sys)
        return A * x + B * u, C * x + D * u

    def realize(
        self, states: list[Expression], u: Expression, next_states: list[Expression], y: Expression
    ) -> SymbolicSystem:
        """Collect the coefficients of the states and the input."""

        def coefficients(rows: list[Expression], columns: list[Expression]) -> Expression:
            return _join([[self._coefficient(r, c) for c in columns] for r in rows])

        return SymbolicSystem(
            coefficients(next_states, states),
            coefficients(next_states, [u]),
            coefficients([y], states),
            coefficients([y], [u]),
        )

    def _coefficient(self, expression: Expression, signal: Expression) -> Expression:
        """Return the matrix that multiplies `signal` in a linear expression."""
        total = sp.ZeroMatrix(expression.rows, signal.rows)
        for term in sp.Add.make_args(expression.expand().doit()):
            if term.has(signal):
                factors = [f for f in sp.Mul.make_args(term) if f != signal]
                total += sp.MatMul(*factors, sp.Identity(signal.rows))
        originals = {symbol: matrix for matrix, symbol in self._symbols.items()}
        return evaluated(total.doit().xreplace(originals))


def _join(blocks: list[list[Expression]]) -> Expression:
    """Assemble a matrix from rows of blocks."""
    if all(isinstance(block, sp.MatrixBase) for row in blocks for block in row):
        return sp.ImmutableMatrix.vstack(*(sp.ImmutableMatrix.hstack(*r) for r in blocks))
    # A static filter's blocks are empty, and BlockMatrix refuses those.
    blocks = [[block for block in row if 0 not in block.shape] for row in blocks]
    blocks = [row for row in blocks if row]
    return blocks[0][0] if len(blocks) == len(blocks[0]) == 1 else sp.BlockMatrix(blocks)
