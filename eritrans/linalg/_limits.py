"""When a Cholesky factorization stops, and when it shows its matrix to be indefinite."""

from dataclasses import dataclass
from math import inf
from numbers import Real

import numpy as np

from eritrans._types import Floats
from eritrans.errors import InputError
from eritrans.linalg._arguments import largest, require_finite

_EPS = float(np.finfo(np.float64).eps)
_FLOOR = 32  # pivots below this many roundings are noise, and dividing by them amplifies it
_STRIP = 256


@dataclass(frozen=True)
class Limits:
    tol: float  # no pivot is this small
    rounding: float  # what rounding may add to an entry of A - Y Y^T

    @classmethod
    def from_diagonal(cls, diagonal: Floats, tol: float | None) -> "Limits":
        require_finite(diagonal, "the matrix")
        scale, order = largest(diagonal), len(diagonal)
        if tol is None:
            tol = order * _EPS * scale  # as in LAPACK
        elif not isinstance(tol, Real) or not 0 <= tol < inf:
            raise InputError(f"tol must be a finite, non-negative number, not {tol!r}")
        return cls(max(float(tol), _FLOOR * _EPS * scale), max(1e-11, 100 * order * _EPS) * scale)

    @property
    def slack(self) -> float:
        """The largest departure from symmetry or definiteness that does not break the promise."""
        return self.tol + self.rounding

    def require_semidefinite(self, residual: Floats) -> None:
        """Raise unless the diagonal of A - Y Y^T is finite and non-negative."""
        require_finite(residual, "the matrix")
        if residual.size and (lowest := residual.min()) < -self.slack:
            raise InputError(
                f"the matrix is indefinite or negative: A - Y Y^T has {lowest:.2g} on its diagonal"
            )

    def require_bounded(self, a: Floats, y: Floats, max_residual: float) -> None:
        """Raise if A - Y Y^T outgrows its diagonal, which [[0, 1], [1, 0]] does unseen."""
        allowed = max(self.tol, max_residual) + self.rounding
        for i in range(0, len(a), _STRIP):
            worst = largest(a[i : i + _STRIP, i:] - y[i : i + _STRIP] @ y[i:].T)
            if worst > allowed:
                raise InputError(
                    f"the matrix is indefinite: A - Y Y^T has an entry of size {worst:.2g}, "
                    f"but none above {max_residual:.2g} on its diagonal"
                )
