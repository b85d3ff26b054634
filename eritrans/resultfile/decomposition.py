"""What the file says of the AO decomposition, with or without its vectors."""

from dataclasses import dataclass

from eritrans._types import Floats, Ints
from eritrans.factor.cholesky import Cholesky, Savings
from eritrans.integrals.matrix import pair_cutoff


@dataclass(frozen=True)
class Decomposition:
    """The /cholesky group, and ``tol``."""

    tol: float
    pivots: Ints
    residual: Floats
    pair_cutoff: float
    savings: Savings

    @classmethod
    def of(cls, ao: Cholesky) -> "Decomposition":
        return cls(ao.tol, ao.pivots, ao.residual, pair_cutoff(ao.mol, ao.tol), ao.savings)
