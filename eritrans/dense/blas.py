"""SciPy's BLAS on row-major views, in place and without the GIL.

``scipy.linalg.blas`` copies strided views and holds the GIL, so Python threads cannot share it.
These wrappers call the same routines through the pointers that ``cython_blas`` publishes.
A row-major matrix is its own transpose to Fortran, so sides and triangles are swapped below.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from eritrans._types import Floats


@cache
def _routine(name: str) -> tuple[Any, Any]:
    """Return the routine and the type of its integers."""
    capsule = cython_blas.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    integer = ctypes.c_int if b" int *" in signature else ctypes.c_int64
    return ctypes.CFUNCTYPE(None)(address), integer


def _call(name: str, *arguments: bytes | int | float | Floats) -> None:
    """Call a routine; each matrix stands for its pointer and its leading dimension."""
    routine, integer = _routine(name)
    passed: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            rows, cols = value.shape
            step = value.strides[0] // 8 if rows > 1 else cols
            if value.dtype != np.float64 or (cols > 1 and value.strides[1] != 8) or step < cols:
                raise ValueError(f"{name} needs float64 matrices with contiguous rows")
            passed += [ctypes.c_void_p(value.ctypes.data), ctypes.byref(integer(max(step, 1)))]
        elif isinstance(value, bytes):
            passed.append(value)
        else:
            number = ctypes.c_double(value) if isinstance(value, float) else integer(value)
            passed.append(ctypes.byref(number))
    routine(*passed)


def _require(fits: bool) -> None:
    if not fits:
        raise ValueError("the shapes of the matrices do not fit together")


def subtract_product(c: Floats, a: Floats, b: Floats) -> None:
    """C -= A B."""
    _require(c.shape == (a.shape[0], b.shape[1]) and a.shape[1] == b.shape[0])
    if c.size and a.size:
        _call("dgemm", b"N", b"N", c.shape[1], c.shape[0], a.shape[1], -1.0, b, a, 1.0, c)


def solve_lower(lower: Floats, b: Floats) -> None:
    """B = L^-1 B, for lower triangular L."""
    _require(lower.shape == (len(b), len(b)))
    if b.size:
        _call("dtrsm", b"R", b"U", b"N", b"N", b.shape[1], len(b), 1.0, lower, b)


def times_lower(b: Floats, lower: Floats) -> None:
    """B = B L, for lower triangular L."""
    _require(lower.shape == (b.shape[1], b.shape[1]))
    if b.size:
        _call("dtrmm", b"L", b"U", b"N", b"N", b.shape[1], len(b), 1.0, lower, b)


def times_symmetric(out: Floats, b: Floats, lower: Floats) -> None:
    """out = B S, for the symmetric S with the given lower triangle."""
    _require(out.shape == b.shape and lower.shape == (b.shape[1], b.shape[1]))
    if b.size:
        _call("dsymm", b"L", b"U", b.shape[1], len(b), 1.0, lower, b, 0.0, out)
