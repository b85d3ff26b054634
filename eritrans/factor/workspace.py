"""The bytes of work space that each phase of a run needs, with every block of vectors on disk.

n counts the AOs and m the orbitals. ``width`` is the stored length of one vector.
"""

from eritrans._types import Mole
from eritrans.factor.cholesky import pair_count
from eritrans.factor.estimate import Estimate
from eritrans.factor.storage import CANDIDATES, TILE_WIDTH, batch_size
from eritrans.runtime.memory import MB, growth


def decomposition(size: Estimate, threads: int) -> int:
    """Both steps, judged before they start."""
    rank = size.generous_rank
    triangle = 4 * rank * (rank + min(rank, 600))  # the factor of (J|K), whole on every process
    # libcint keeps five doubles for each pair of primitives, up to 2048 of them.
    integrals = 100 * size.pairs + 40 * min(size.primitives, 2048) ** 2
    search = pivot_round(rank, size.pairs, threads) + growth(threads) // 2
    return growth(threads) + triangle + integrals + search


def pivot_round(rank: int, candidates: int, threads: int) -> int:
    """The round after ``rank`` vectors, beside the triangular factor so far."""
    candidates = min(candidates, CANDIDATES)
    rank += candidates
    square = 8 * candidates * (2 * rank + 3 * candidates)
    return max(square, 8 * candidates * rank + tiles(rank, threads))


def tiles(rank: int, threads: int) -> int:
    """Extending tiles: each thread holds an old one and a new one."""
    return threads * 8 * TILE_WIDTH * (2 * rank + 2000)


def jk(n: int, width: int, occupied: int, threads: int) -> int:
    """J and K for densities of ``occupied`` orbitals in all."""
    size = batch_size(max(width, n * occupied))
    return 8 * (threads * (size * (width + n * occupied) + 3 * width + 4 * n * n) + 8 * n * n)


def scf(mol: Mole, reference: str, width: int, threads: int) -> int:
    """PySCF's matrices and DIIS history, and the builds of J and K."""
    spins, n = 1 if reference == "rhf" else 2, int(mol.nao)
    matrices = 8 * n * n * (16 + 42 * spins)
    occupied = spins * int(mol.nelectron + abs(mol.spin)) // 2
    return matrices + jk(n, width, occupied, threads) + 15 * MB


def transformation(n: int, m: int, width: int, threads: int, size: int | None = None) -> int:
    """X C X^T, for ``size`` vectors at a time."""
    out = pair_count(m)
    size = size or batch_size(max(width, out))
    each_thread = size * (width + out) + out + n * n + n * m + m * m
    return 8 * (threads * each_thread + 3 * size * out + 3 * width + 2 * out + n * m)


def writing(n: int, m: int, width: int, threads: int, *, save_ao: bool) -> int:
    """The transformation as it streams into the file."""
    space = transformation(n, m, width, threads)
    if save_ao:
        space = max(space, transformation(n, 0, 2 * width, threads + 1) + 40 * width)
    return space + 8 * 8 * n * n + 10 * MB
