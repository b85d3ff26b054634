"""Order-4 tensors as matrices, and back."""

from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from eritrans._types import Floats
from eritrans.errors import InputError
from eritrans.linalg._arguments import as_real, as_square, require_choice, side_of

Modes: TypeAlias = Literal["[1,2]x[3,4]", "[1,3]x[2,4]"]

# The tensor's axes from the slowest to the fastest in a row-major matrix.
_AXES = {"[1,2]x[3,4]": (1, 0, 3, 2), "[1,3]x[2,4]": (2, 0, 3, 1)}


def unfold(tensor: ArrayLike, *, modes: Modes = "[1,2]x[3,4]") -> Floats:
    """Unfold an (n, n, n, n) tensor into a new (n^2, n^2) matrix A.

    ``tensor[i1, i2, i3, i4]`` goes to

        A[i1 + i2 n, i3 + i4 n]    for "[1,2]x[3,4]"    (1.6)
        A[i1 + i3 n, i2 + i4 n]    for "[1,3]x[2,4]"    (1.4)
    """
    require_choice(modes, "modes", _AXES)
    array = as_real(tensor, "the tensor")
    if array.ndim != 4 or len(set(array.shape)) != 1:
        raise InputError(f"the tensor must have shape (n, n, n, n), but has shape {array.shape}")
    order = len(array) ** 2
    return array.transpose(_AXES[modes]).copy().reshape(order, order)


def fold(a: ArrayLike, *, modes: Modes = "[1,2]x[3,4]") -> Floats:
    """Invert `unfold`: turn an (n^2, n^2) matrix into a new (n, n, n, n) tensor."""
    require_choice(modes, "modes", _AXES)
    matrix = as_square(a)
    n = side_of(len(matrix))
    return matrix.reshape(n, n, n, n).transpose(np.argsort(_AXES[modes])).copy()
