"""The LMIs of Theorems 5 and 6, laid out as Le Ny and Pappas print them.

Each class holds one participant's variables. ``mu`` bounds the squared H2 norm
of the estimation error, and ``gamma2``, the paper's lambda / rho^2, bounds the
squared H-infinity norm from the protected signal to the estimate. ``CT`` is
the paper's product C T. The inequalities are not strict, as no solver's are:
the filter's stability and norms are checked after it is recovered.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import picos

from ....core.checks import Array
from ....core.systems import Matrices
from ....linear.models import Model

Expression = Any  # PICOS has no type annotations.

_: Expression = None  # The paper's *: a block that follows by symmetry.


class FullOrderLMIs:
    """Theorem 5: any filter of the plant's order, for a stable plant."""

    title = "Theorem 5"
    is_predictor = False
    needs_stable_plant = True

    def __init__(self, model: Model, CT: Array, gamma2: Expression, i: int) -> None:
        A, B, C, D, L, CT = map(picos.Constant, (*model, CT))
        (q, n), p = model.L.shape, len(model.C)
        Iw, Iz, Ix = picos.I(B.shape[1]), picos.I(q), picos.I(CT.shape[1])

        W = picos.SymmetricVariable(f"W{i}", q)
        Y = picos.SymmetricVariable(f"Y{i}", n)
        Z = picos.SymmetricVariable(f"Z{i}", n)
        # These four carry hats in the paper.
        F = picos.RealVariable(f"F{i}", (n, n))
        G = picos.RealVariable(f"G{i}", (n, p))
        H = picos.RealVariable(f"H{i}", (q, n))
        K = picos.RealVariable(f"K{i}", (q, p))

        self._variables = Y, Z, F, G, H, K
        self.mu = picos.trace(W)
        # fmt: off
        self.constraints = [
            _positive(
                [W, L - K*C - H, L - K*C, -K*D],
                [_, Z,           Z,       0   ],
                [_, _,           Y,       0   ],
                [_, _,           _,       Iw  ]),
            _positive(
                [Z, Z, 0,         0, 0, 0   ],
                [_, Y, 0,         F, 0, G*CT],
                [_, _, gamma2*Iz, H, 0, K*CT],
                [_, _, _,         Z, Z, 0   ],
                [_, _, _,         _, Y, 0   ],
                [_, _, _,         _, _, Ix  ]),
            _positive(
                [Z, Z, Z*A,           Z*A,       Z*B      ],
                [_, Y, Y*A + G*C + F, Y*A + G*C, Y*B + G*D],
                [_, _, Z,             Z,         0        ],
                [_, _, _,             Y,         0        ],
                [_, _, _,             _,         Iw       ]),
        ]
        # fmt: on

    @staticmethod
    def unknowns(n: int, p: int, q: int) -> int:
        """Count the scalar variables for n states, p measurements and q outputs."""
        return q * (q + 1) // 2 + n * (n + 1) + (n + q) * (n + p)

    def recover(self) -> Matrices:
        """Return the filter (F, G, H, K) of the solved LMIs."""
        Y, Z, F, G, H, K = (variable.np2d for variable in self._variables)
        # The paper allows any V U' = I - Y inv(Z). With U' = inv(Z), Z drops out.
        V = Z - Y
        return Matrices(np.linalg.solve(V, F), np.linalg.solve(V, G), H, K)


class ObserverLMIs:
    """Theorem 6: an observer with gain G, for any detectable plant."""

    title = "Theorem 6"
    is_predictor = True
    needs_stable_plant = False

    def __init__(self, model: Model, CT: Array, gamma2: Expression, i: int) -> None:
        A, B, C, D, L, CT = map(picos.Constant, (*model, CT))
        (q, n), p = model.L.shape, len(model.C)
        Iw, Iz, Ix = picos.I(B.shape[1]), picos.I(q), picos.I(CT.shape[1])

        # The paper bounds Tr(Y L'L) with Y > inv(X). W stands for L Y L', the
        # only part of Y that counts: the same bound with far fewer unknowns.
        W = picos.SymmetricVariable(f"W{i}", q)
        X = picos.SymmetricVariable(f"X{i}", n)
        G = picos.RealVariable(f"G{i}", (n, p))  # G-hat in the paper.

        self._model, self._variables = model, (X, G)
        self.mu = picos.trace(W)
        # fmt: off
        self.constraints = [
            _positive(
                [W, L],
                [_, X]),
            _positive(
                [X, X*A - G*C, X*B - G*D],
                [_, X,         0        ],
                [_, _,         Iw       ]),
            _positive(
                [X, 0,         X*A - G*C, G*CT],
                [_, gamma2*Iz, L,         0   ],
                [_, _,         X,         0   ],
                [_, _,         _,         Ix  ]),
        ]
        # fmt: on

    @staticmethod
    def unknowns(n: int, p: int, q: int) -> int:
        """Count the scalar variables for n states, p measurements and q outputs."""
        return q * (q + 1) // 2 + n * (n + 1) // 2 + n * p

    def recover(self) -> Matrices:
        """Return the observer (A - G C, G, L, 0) of the solved LMIs."""
        A, C, L = self._model.A, self._model.C, self._model.L
        X, G_hat = (variable.np2d for variable in self._variables)
        G = np.linalg.solve(X, G_hat)
        return Matrices(A - G @ C, G, L, np.zeros((len(L), len(C))))


Theorem = type[FullOrderLMIs] | type[ObserverLMIs]
THEOREMS: dict[str, Theorem] = {"lmi": FullOrderLMIs, "observer": ObserverLMIs}


def _positive(*rows: list[Expression]) -> Expression:
    """Constrain the symmetric matrix with this upper triangle to be semidefinite."""
    sizes = [row[i].shape[0] for i, row in enumerate(rows)]

    def block(i: int, j: int) -> Expression:
        if i > j:
            return block(j, i).T
        entry = rows[i][j]
        return picos.O(sizes[i], sizes[j]) if isinstance(entry, int) else entry

    indices = range(len(rows))
    return picos.block([[block(i, j) for j in indices] for i in indices]) >> 0
