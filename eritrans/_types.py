"""Type names shared by the package."""

from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Reals: TypeAlias = NDArray[np.floating[Any]]  # single or double precision
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
PathName: TypeAlias = str | PathLike[str]
Mole: TypeAlias = Any  # pyscf.gto.Mole
MeanField: TypeAlias = Any  # pyscf.scf.hf.SCF
