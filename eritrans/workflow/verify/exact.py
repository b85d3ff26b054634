"""Exact integrals from PySCF's own drivers, in pieces far smaller than n^4."""

from dataclasses import dataclass

import numpy as np
from pyscf import gto, lib
from pyscf.scf import _vhf, jk
from scipy.linalg import solve_triangular

from eritrans._types import Bools, Floats, Ints, Mole
from eritrans.runtime.context import Context
from eritrans.runtime.frontend import Advance

_CUTOFF = 1e-5  # the share of tol below which the direct pass skips a contribution
_SHORT_RANGE = 1e-10  # libcint's short-range integrals vary by up to 4e-11 between its paths
_BATCH = 48  # the most AOs among the second shells of one call


@dataclass(frozen=True)
class _PairBatch:
    """Wanted pairs with the same first shell, so that one call to PySCF gives them all."""

    shells: Ints  # the first shell, then the second ones
    places: Ints  # of the pairs in that call's block
    targets: Ints  # of the pairs in the caller's list


class Exact:
    """The integrals of one molecule.

    Attributes:
        diagonal: (n, n), the integrals (ab|ab).
        kept: (n, n), the pairs that the run did not screen out.
        noise: How far PySCF's integrals themselves may be off, beyond rounding.
        rounding: What that and double precision may add to an integral rebuilt from vectors.
    """

    def __init__(self, mol: Mole, tol: float, pair_cutoff: float, context: Context) -> None:
        self.mol, self.tol, self.context = mol, tol, context
        self.first: Ints = mol.ao_loc_nr().astype(np.intp)
        self.shell_of: Ints = np.repeat(np.arange(mol.nbas), np.diff(self.first))
        self.name = "int2e_cart" if mol.cart else "int2e_sph"
        self.diagonal = self._diagonal()
        self.largest = float(self.diagonal.max())
        self.kept: Bools = np.sqrt(self.diagonal * self.largest) > pair_cutoff
        self.noise = _SHORT_RANGE if mol.omega < 0 else 0.0
        self.rounding = self.noise + 1e-13 * max(1.0, self.largest)

    def _diagonal(self) -> Floats:
        mol, first = self.mol, self.first
        out = np.empty((mol.nao, mol.nao))
        # Screening decides at the square of tol, which can be below libcint's own cutoff.
        with self.context.phase("diagonal") as advance, mol.with_integral_screen(1e-45):
            for i in range(mol.nbas):
                for j in range(i + 1):
                    a, b = slice(*first[i : i + 2]), slice(*first[j : j + 2])
                    block = mol.intor_by_shell(self.name, (i, j, i, j))
                    out[a, b] = np.abs(np.einsum("abab->ab", block))
                    out[b, a] = out[a, b].T
                advance(((i + 1) / mol.nbas) ** 2, "")
        return out

    def shell_bounds(self) -> Floats:
        """The largest sqrt(ab|ab) of each shell pair."""
        bound = self.diagonal
        for axis in (0, 1):
            bound = np.maximum.reduceat(bound, self.first[:-1], axis=axis)
        return np.sqrt(bound, order="C")

    def _batches(self, pairs: Ints) -> list[_PairBatch]:
        left, right = self.shell_of[pairs.T]
        width, batches = np.diff(self.first), []
        for shell in np.unique(left):
            partners = np.unique(right[left == shell])
            bins = np.cumsum(width[partners]) // _BATCH
            for seconds in np.split(partners, np.flatnonzero(np.diff(bins)) + 1):
                targets = np.flatnonzero((left == shell) & np.isin(right, seconds))
                aos = np.flatnonzero(np.isin(self.shell_of, seconds))
                a, b = pairs[targets].T
                places = (a - self.first[shell]) * len(aos) + np.searchsorted(aos, b)
                batches.append(_PairBatch(np.append(shell, seconds), places, targets))
        return batches

    def _between(self, bra: _PairBatch, ket: _PairBatch) -> Floats:
        shells = self.mol._bas[np.concatenate([bra.shells, ket.shells])]
        cut = len(bra.shells)
        block = gto.moleintor.getints4c(
            self.name,
            self.mol._atm,
            shells,
            self.mol._env,
            shls_slice=(0, 1, 1, cut, cut, cut + 1, cut + 1, len(shells)),
            cintopt=lib.c_null_ptr(),  # an optimizer would cost more than the block
        )
        return block.reshape(block.shape[0] * block.shape[1], -1)[bra.places][:, ket.places]

    def block(self, rows: Ints, columns: Ints, advance: Advance) -> Floats:
        """(ab|cd) for two lists of AO pairs, in Fortran order. The same list twice costs half."""
        out = np.empty((len(rows), len(columns)), order="F")
        bras, kets, square = self._batches(rows), self._batches(columns), rows is columns

        def fill(i: int) -> None:
            lib.num_threads(1)  # for this worker alone
            for ket in kets[: i + 1] if square else kets:
                values = self._between(bras[i], ket)
                out[bras[i].targets[:, None], ket.targets] = values
                if square:
                    out[ket.targets[:, None], bras[i].targets] = values.T

        with self.context.pool() as pool:
            for done, _ in enumerate(pool.stream(fill, range(len(bras))), 1):
                advance((done / len(bras)) ** (1 + square), "")
        return out

    def fields(
        self, coulomb: dict[str, Floats], exchange: dict[str, Floats]
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """J of some symmetric densities and K of others, by name, in one direct pass."""
        options = _vhf._VHFOpt(
            self.mol,
            "int2e",
            "CVHFnrs8_prescreen",
            dmcondname="CVHFnr_dm_cond",
            direct_scf_tol=_CUTOFF * self.tol,
        )
        options.q_cond = self.shell_bounds()
        densities = [*coulomb.values(), *exchange.values()]
        scripts = ["ijkl,ji->s2kl"] * len(coulomb) + ["ijkl,li->s2kj"] * len(exchange)
        with self.context.phase("exact J, K"):
            lower = jk.get_jk(self.mol, densities, scripts, self.name, "s8", vhfopt=options)
        whole = [lib.hermi_triu(matrix, inplace=True) for matrix in lower]
        return (
            dict(zip(coulomb, whole[: len(coulomb)], strict=True)),
            dict(zip(exchange, whole[len(coulomb) :], strict=True)),
        )


def solve(lower: Floats, columns: Floats) -> Floats:
    """L^-1 times the columns, which it overwrites."""
    if not columns.size:
        return columns
    return solve_triangular(lower, columns, lower=True, overwrite_b=True, check_finite=False)
