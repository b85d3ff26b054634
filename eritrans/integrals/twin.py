"""The C kernel's plain Python twin, on ``getints_by_shell``. It needs no compiler."""

import numpy as np
from pyscf.gto import moleintor

from eritrans._types import Bools, Floats, Ints, Mole
from eritrans.integrals.shells import Groups, environment


class PythonKernel:
    """Integrals over groups of AO pairs; see ``NativeKernel`` for the methods."""

    def __init__(self, mol: Mole, negligible: float) -> None:
        self._name = "int2e_cart" if mol.cart else "int2e_sph"
        self._atm, self._bas = mol._atm.copy(), mol._bas.copy()
        self._env, self._scale = environment(mol, negligible)

    def _quartet(self, ab: Ints, cd: Ints, size: int) -> Floats:
        block = moleintor.getints_by_shell(self._name, (*ab, *cd), self._atm, self._bas, self._env)
        return self._scale * np.reshape(block, (size, -1), order="F")

    def remember(self, shells: Ints, costly: Bools, size: int) -> None:
        """Evaluating again gives the same numbers."""

    def free_work_space(self) -> None:
        """PySCF frees its own after each quartet."""

    def stop_remembering(self) -> None:
        """Nothing was kept."""

    def diagonal(self, pairs: Groups, part: range, out: Floats, others: Ints | None = None) -> None:
        others = pairs.shells if others is None else others
        for p in part:
            i = slice(*pairs.start[p : p + 2])
            block = self._quartet(pairs.shells[p], others[p], pairs.size[p])
            out[pairs.target[i]] = block.diagonal()[pairs.offset[i]]

    def block(self, kets: Groups, bras: Groups, part: range, cutoff: float, out: Floats) -> None:
        for b in part:
            i = slice(*bras.start[b : b + 2])
            for k in np.flatnonzero(bras.bound[b] * kets.bound >= cutoff):
                j = slice(*kets.start[k : k + 2])
                block = self._quartet(bras.shells[b], kets.shells[k], bras.size[b])
                values = block[bras.offset[i, None], kets.offset[j]] * kets.weight[j]
                np.add.at(out, (kets.target[j], bras.target[i, None]), values)
