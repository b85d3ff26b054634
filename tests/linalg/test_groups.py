"""Any set of commuting signed involutions, against projectors that are formed densely."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eritrans import linalg
from eritrans.errors import InputError
from eritrans.linalg import InvolutionGroup, LazyMatrix


def random_case(seed):
    """A group, its generators as matrices, Q by irrep, and a semidefinite matrix that it keeps."""
    rng, count = np.random.default_rng(seed), seed % 5
    images, signs = np.empty((2, count, 0), dtype=int)
    for _ in range(rng.integers(1, 8)):
        # An orbit is a cube on which each generator flips some bits; generators may coincide.
        size = 2 ** rng.integers(count + 1)
        moved = np.arange(size) ^ rng.integers(size, size=(count, 1))
        images = np.hstack([images, images.shape[1] + moved])
        signs = np.hstack([signs, rng.choice([1, -1], (count, 1)).repeat(size, axis=1)])
    n = images.shape[1]
    basis = rng.permutation(np.eye(n)) * rng.choice([1, -1], n)
    ps = [basis @ (np.eye(n)[:, p] * s) @ basis.T for p, s in zip(images, signs, strict=True)]
    group = InvolutionGroup(n, [(np.abs(p).argmax(axis=0), p.sum(axis=0)) for p in ps])
    qs = []
    for irrep in range(2**count):
        projector = np.eye(n)
        for bit, p in enumerate(ps):
            projector = projector @ (np.eye(n) + (-1) ** (irrep >> bit & 1) * p) / 2
        least = projector[:, (projector.diagonal() > 0) & ~np.triu(projector, 1).any(axis=0)]
        qs.append(least / np.linalg.norm(least, axis=0))
    y = rng.normal(size=(n, 6)) * 0.2 ** np.arange(6)
    a = y @ y.T
    for p in ps:
        a = (a + p @ a @ p) / 2
    return group, ps, qs, a


def counting(a):
    asked = []
    return LazyMatrix(lambda i, j: (asked.append(len(i)), a[i, j])[1], len(a)), asked


@pytest.mark.parametrize("seed", range(30))
def test_q_the_blocks_and_the_spectrum(seed):
    group, _, qs, a = random_case(seed)
    a, q, eye = a - 0.3 * np.eye(len(a)), np.hstack(qs), np.eye(len(a))
    assert group.block_orders == tuple(each.shape[1] for each in qs)
    assert linalg.has_symmetry(a, symmetry=group)
    assert_allclose(linalg.apply_q(eye, symmetry=group), q, atol=1e-15)
    assert_allclose(linalg.apply_q(a, symmetry=group, transpose=True), q.T @ a, atol=1e-13)
    assert_allclose(linalg.apply_q(a[0], symmetry=group), q @ a[0], atol=1e-13)
    for block, each in zip(linalg.block_diagonalize(a, symmetry=group), qs, strict=True):
        assert_allclose(block, each.T @ a @ each, atol=1e-13)
    w, z = linalg.decompose_schur(a, symmetry=group)
    assert_allclose(z * w @ z.T, a, atol=1e-12)
    for part, each in zip(np.split(z, np.cumsum(group.block_orders), 1), qs, strict=False):
        assert_allclose(part @ part.T, each @ each.T, atol=1e-12)
    u, s, vt = linalg.decompose_svd(a, symmetry=group)
    assert_allclose(s, np.linalg.svd(a)[1], atol=1e-12)
    assert linalg.has_symmetry(u[:, :2] * s[:2] @ vt[:2], symmetry=group)


@pytest.mark.parametrize("seed", range(30))
def test_the_bound_the_truncations_and_the_entries_read(seed):
    group, ps, qs, a = random_case(seed)
    n, orbits = len(a), round(sum(np.square(q).max(axis=0, initial=0).sum() for q in qs))
    for tol, check in (1e-2, True), (1e-9, False):
        lazy, asked = counting(a)
        options = {"symmetry": group, "tol": tol, "check": check}
        factor = linalg.factor_structured(lazy, **options)
        probe = n * (len(ps) + 1) if check and ps else 0
        assert factor.evaluations == sum(asked) == n * (factor.rank + 2) - orbits + probe
        for each in factor, linalg.factor_structured(a, method="lapack", **options):
            assert np.abs(a - each.to_dense()).max() == pytest.approx(each.max_residual, abs=1e-13)
            assert each.max_residual <= tol
            for y, block, q in zip(each.expand(), each.blocks, qs, strict=True):
                assert_allclose(y, q @ block.vectors, atol=1e-14)
    ranks = np.random.default_rng(seed).integers(3, size=group.order).tolist()
    cut = factor.truncate(*ranks)
    assert cut.rank == sum(min(r, x.rank) for r, x in zip(ranks, factor.blocks, strict=True))
    assert np.abs(a - cut.to_dense()).max() == pytest.approx(cut.max_residual, abs=1e-13)
    assert all(np.allclose(p @ cut.to_dense() @ p, cut.to_dense()) for p in ps)
    assert_allclose(
        linalg.factor_structured(a, max_rank=ranks, **options).to_dense(), cut.to_dense()
    )


@pytest.mark.parametrize(("name", "n"), [("centro", 8), ("centro", 9), ("ps", 4)])
def test_the_papers_symmetries_are_groups_with_one_generator(dense, name, n):
    a, p = dense.semidefinite(name, n, 3, 2), dense.permutation(name, n)
    group = InvolutionGroup(len(a), [(p.argmax(axis=0), np.ones(len(a)))])
    for function in (
        linalg.block_diagonalize,
        lambda a, **x: linalg.factor_structured(a, **x).expand(),
    ):
        for one, other in zip(function(a, symmetry=name), function(a, symmetry=group), strict=True):
            assert_array_equal(one, other)


def test_a_matrix_that_breaks_only_the_signs_of_one_generator_is_refused():
    group = InvolutionGroup(4, [([1, 0, 3, 2], [1] * 4), ([2, 3, 0, 1], [1] * 4)])
    signed = InvolutionGroup(4, [([1, 0, 3, 2], [1] * 4), ([0, 1, 2, 3], [1, 1, -1, -1])])
    a = 1 + np.eye(4)
    assert linalg.has_symmetry(a, symmetry=group) and not linalg.has_symmetry(a, symmetry=signed)
    for function in linalg.block_diagonalize, linalg.factor_structured, linalg.decompose_svd:
        with pytest.raises(InputError, match=r"not symmetric under the group.*generator 1"):
            function(a, symmetry=signed)
    with pytest.raises(InputError, match="mirror image"):
        linalg.factor_structured(counting(a)[0], symmetry=signed)
    with pytest.raises(InputError, match="indefinite"):
        linalg.factor_structured(a - 2 * np.eye(4), symmetry=group)


@pytest.mark.parametrize(
    ("n", "generators", "fault"),
    [
        (-1, [], "n must be"),
        (2.0, [], "n must be"),
        (2, None, "list of pairs"),
        (2, ([1, 0], [1, 1]), "must be a pair"),
        (2, [([1, 2], [1, 1])], "must be a pair"),
        (2, [([1.0, 0.0], [1, 1])], "must be a pair"),
        (2, [([1, 0], [1, np.nan])], "must be a pair"),
        (2, [([1, 0], [1j, 1j])], "must be a pair"),
        (2, [([1, 0], [1, -1])], "no involution"),
        (3, [([1, 2, 0], [1, 1, 1])], "no involution"),
        (2, [([1, 0], [1, 1]), ([0, 1], [1, -1])], "1 does not commute"),
        (3, [([1, 0, 2], [1, 1, 1]), ([0, 2, 1], [1, 1, 1])], "1 does not commute"),
        (2, [([1, 0], [1, 1])] * 40, "At most 10"),
    ],
)
def test_bad_generators(n, generators, fault):
    with pytest.raises(InputError, match=fault):
        InvolutionGroup(n, generators)


def test_sizes_that_do_not_fit_the_group():
    group, _, _, a = random_case(2)
    for function in linalg.has_symmetry, linalg.apply_q, linalg.factor_structured:
        with pytest.raises(InputError, match=f"acts on {len(a)} indices"):
            function(np.eye(len(a) + 1), symmetry=group)
        with pytest.raises(InputError, match="or an InvolutionGroup"):
            function(a, symmetry=[([0], [1])])
    with pytest.raises(InputError, match="4 ranks"):
        linalg.factor_structured(a, symmetry=group, max_rank=(1, 1))
    with pytest.raises(InputError, match="4 ranks"):
        linalg.factor_structured(a, symmetry=group).truncate(1, 1)
    assert linalg.factor_structured(np.eye(0), symmetry=InvolutionGroup(0, [([], [])])).rank == 0
