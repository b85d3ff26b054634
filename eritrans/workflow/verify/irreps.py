"""That orbitals and vectors belong to the irreps that a file names.

A run with a symmetry puts the molecule on the group's axes, and keeps the symmetry exactly. Labels
that came with given orbitals may refer to any axes, and hold only as well as the geometry does.
"""

import numpy as np

from eritrans._types import Floats, Ints
from eritrans.resultfile import SUFFIXES
from eritrans.resultfile.read import Contents
from eritrans.symmetry.groups import PointGroup
from eritrans.workflow.verify import stored
from eritrans.workflow.verify.operations import Operations
from eritrans.workflow.verify.report import Report

_PURE = 1e-10  # share of an orbital's largest coefficient that may be in other irreps
_LABELLED = 1e-3  # the same for labels alone, and their forbidden integrals' share of the largest


class Irreps:
    """Attribute ``coulomb`` holds the densities whose exact fields it needs."""

    def __init__(
        self, contents: Contents, group: PointGroup, operations: Operations | None
    ) -> None:
        self.contents, self.group, self.operations = contents, group, operations
        self.irreps = contents.hamiltonian.irreps or []
        self.pairs = [each[:, None] ^ each for each in self.irreps]
        self.strict = contents.mo[0].irreps is not None
        rng, self.coulomb = np.random.default_rng(0), {}
        for irrep in [] if self.strict else np.unique(self.pairs).tolist():
            density = np.zeros((contents.mol.nao,) * 2)
            for c, pairs in zip(contents.hamiltonian.coeff, self.pairs, strict=True):
                density += c @ (rng.standard_normal(pairs.shape) * (pairs == irrep)) @ c.T
            self.coulomb[f"irrep {irrep}"] = density + density.T

    def check(self, j: dict[str, Floats], report: Report) -> None:
        before, named = len(report.failures), self._check_orbitals(report)
        if self.strict:
            self._check_zeros(report)
            self._check_ao_vectors(report)
            done = "the irreps of orbitals and vectors, with forbidden elements exactly zero"
        else:
            self._check_fields(j, report)
            done = "that the integrals which the orbitals' irreps forbid are small"
            if not named:
                report.unchecked.append(
                    "the irreps' names, which refer to axes that are not stored"
                )
        if len(report.failures) == before:
            report.checked.append(f"in {self.group.name}, {done}")

    def _check_orbitals(self, report: Report) -> bool:
        """Whether they belong to their irreps about the coordinate axes."""
        orbitals, frozen = self.contents.orbitals, self.contents.hamiltonian.frozen
        labels, pure = np.atleast_2d(np.asarray(orbitals.irreps)), self.operations is not None
        for (c, occ), own, chosen, suffix in zip(
            orbitals.by_spin(), labels, self.irreps, SUFFIXES, strict=False
        ):
            if (own[np.argsort(-occ, kind="stable")][frozen:][: len(chosen)] != chosen).any():
                report.failures.append(f"/mo/irreps{suffix} differs from /scf/irreps.")
            if self.operations:
                rest = np.abs(c - self.operations.project(c, own)).max(axis=0)
                allowed = (_PURE if self.strict else _LABELLED) * np.abs(c).max(axis=0)
                wrong = np.flatnonzero(rest > allowed)
                pure &= not len(wrong)
                if self.strict and len(wrong):
                    report.failures.append(
                        f"{'Beta orbital' if suffix else 'Orbital'} {wrong[0] + 1} of /scf "
                        f"does not belong to {self.group.irreps[own[wrong[0]]]}."
                    )
        return pure

    def _check_fields(self, j: dict[str, Floats], report: Report) -> None:
        """The exact field of a density in one irrep has no part in another."""
        coeffs, irreps = self.contents.hamiltonian.coeff, np.unique(self.pairs)
        for c, pairs, suffix in zip(coeffs, self.pairs, SUFFIXES, strict=False):
            fields = np.array([c.T @ j[f"irrep {irrep}"] @ c for irrep in irreps])
            report.compare(
                fields[pairs != irreps[:, None, None]],
                _LABELLED * np.abs(fields).max(),
                f"Exact integrals that /mo/irreps{suffix} forbids differ from zero",
            )

    def _check_zeros(self, report: Report) -> None:
        contents, own = self.contents, np.asarray(self.contents.mo[0].irreps)
        of_pivots = contents.decomposition.irreps
        if not contents.mo_tol and of_pivots is not None and (own != of_pivots).any():
            report.failures.append("/mo/vector_irreps differs from /cholesky/irreps.")
        for vectors, hcore, pairs, suffix in zip(
            contents.mo, contents.hamiltonian.hcore, self.pairs, SUFFIXES, strict=False
        ):
            fault = f"/mo/hcore{suffix} differs from zero where symmetry forbids it"
            report.compare(hcore[pairs != 0], 0.0, fault)
            packed, wrong = pairs[np.tril_indices(len(pairs))], np.zeros(len(own), dtype=bool)
            with vectors.context.phase(f"irreps{suffix}") as advance:
                for span, filled in stored.stream_packed([vectors], lambda c: c != 0, advance):
                    wrong[span] = (filled & (packed != own[span, None])).any(axis=1)
            self._report_rows(f"/mo/vectors{suffix}", np.flatnonzero(wrong), own, report)

    def _check_ao_vectors(self, report: Report) -> None:
        vectors, own = self.contents.ao, self.contents.decomposition.irreps
        if not vectors or own is None or not (group := self.operations):
            return
        wrong = np.zeros(len(own), dtype=bool)
        with vectors.context.phase("AO irreps") as advance:
            for span, c in stored.stream([vectors], lambda c: c, advance):
                for h in (2**i for i in range(len(self.group.generators))):
                    images, signs = group.images[h], group.signs[h]
                    image = c.take(images, axis=1).take(images, axis=2)
                    image *= np.outer(signs, signs)
                    image *= group.characters[own[span], h, None, None]
                    wrong[span] |= (image != c).any(axis=(1, 2))
        self._report_rows("/ao/vectors", np.flatnonzero(wrong), own, report)

    def _report_rows(self, name: str, wrong: Ints, irreps: Ints, report: Report) -> None:
        if len(wrong):
            irrep = self.group.irreps[irreps[wrong[0]]]
            report.failures.append(
                f"Row {wrong[0]} of {name} has a part outside its irrep {irrep}."
            )
