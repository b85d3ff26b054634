"""Both routes to an MO tolerance, and exact integrals to hold them to."""

import numpy as np
import pytest
from pyscf import ao2mo, scf

from eritrans.factor.estimate import MoEstimate


@pytest.fixture(params=["whole", "probes"])
def route(request, monkeypatch):
    """Take one route whatever the size, so that small molecules can try both."""
    monkeypatch.setattr(MoEstimate, "whole", request.param == "whole")
    return request.param


@pytest.fixture(scope="session")
def orbitals():
    """The core Hamiltonian's: their coefficients are as large as an SCF's."""
    return lambda mol: scf.hf.eig(scf.hf.get_hcore(mol), mol.intor("int1e_ovlp"))[1]


@pytest.fixture(scope="session")
def exact():
    """PySCF's (pq|rs) over packed pairs: of one set of orbitals, or of two side by side."""

    def integrals(mol, *coeffs):
        ao, m = mol.intor("int2e", aosym="s8"), coeffs[0].shape[1]
        shape = (m * (m + 1) // 2,) * 2
        return np.block(
            [[ao2mo.general(ao, (a, a, b, b)).reshape(shape) for b in coeffs] for a in coeffs]
        )

    return integrals


@pytest.fixture(scope="session")
def error():
    """The largest difference between a matrix and that of one factor, or of two side by side."""

    def largest(matrix, *factors):
        vectors = np.hstack([factor.packed() for factor in factors])
        return np.abs(vectors.T @ vectors - matrix).max(initial=0.0)

    return largest


@pytest.fixture(scope="session")
def file_error(exact, error):
    """The largest error in an open result, over all its spin blocks."""

    def largest(result):
        if result.mo_beta is None:
            return error(exact(result.mol, result.coeff), result.mo)
        return error(exact(result.mol, result.coeff, result.coeff_beta), result.mo, result.mo_beta)

    return largest


@pytest.fixture
def count_calls(monkeypatch):
    """Returns a list that grows by one at each call of a function."""

    def watch(owner, name):
        calls, real = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or real(*a, **k))
        return calls

    return watch
