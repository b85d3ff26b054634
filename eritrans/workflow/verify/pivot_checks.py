"""The checks of the vectors that are one for each pivot, in one pass over each dataset."""

import numpy as np

from eritrans._types import Floats
from eritrans.factor.cholesky import Cholesky
from eritrans.resultfile import SUFFIXES
from eritrans.resultfile.read import Contents
from eritrans.workflow.verify import ao_errors, mo_errors, probes, savings, stored
from eritrans.workflow.verify.exact import Exact
from eritrans.workflow.verify.mo_errors import WorstOrbitals
from eritrans.workflow.verify.pivots import Pivots
from eritrans.workflow.verify.probes import Probes
from eritrans.workflow.verify.report import Report


class PivotChecks:
    """Of /cholesky, /ao and, without mo_tol, /mo.

    Attributes ``coulomb`` and ``exchange`` hold the densities whose exact fields it needs.
    """

    def __init__(
        self, contents: Contents, exact: Exact, pivots: Pivots, lower: Floats, report: Report
    ) -> None:
        self.contents, self.exact, self.lower, self.report = contents, exact, lower, report
        self.rng = np.random.default_rng(0)
        self.pivots, hamiltonian = pivots, contents.hamiltonian
        self.probes, self.worst = [], []
        for i, vectors in enumerate([] if contents.mo_tol else contents.mo):
            name, coeff = f"mo/vectors{SUFFIXES[i]}", hamiltonian.coeff[i]
            self.probes.append(Probes(name, coeff, exact, self.rng))
            self.worst.append(WorstOrbitals(name, vectors, coeff, hamiltonian.nelec[i]))
        if contents.ao:
            self.probes.append(Probes("ao/vectors", np.eye(contents.ao.norb), exact, self.rng))
        self.coulomb = {key: d for each in self.probes for key, d in each.densities.items()}
        self.exchange = {key: d for each in self.worst for key, d in each.densities.items()}

    def check(
        self, core: Floats | None, j: dict[str, Floats], k: dict[str, Floats]
    ) -> tuple[float, list[Floats]]:
        """Report; return the vectors' Coulomb energy of the density ``core``, and its MO fields."""
        contents, exact, report = self.contents, self.exact, self.report
        rebuilt = self._rebuild(self.coulomb | ({} if core is None else {"core": core}))
        self.lost = rebuilt.lost if rebuilt else {}
        charges = np.zeros(len(self.pivots))
        if core is not None:
            charges = probes.contractions(self.lower, self.pivots, j["core"])
            charges -= self.lost.get("core", 0.0)
        back = None if contents.ao else ao_errors.back_transformation(contents, exact)
        source = "ao" if contents.ao else "pivots" if back is None else "mo"
        sample = ao_errors.choose_sample(exact, self.pivots.pairs, self.rng)
        self.ao = ao_errors.AoErrors(contents, exact, self.pivots, sample, source)
        fields, errors = [], []
        for i, worst in enumerate(self.worst):
            field, exchange = self._read_mo(i, charges, None if i else back, j)
            fields.append(field)
            errors += worst.errors(exchange, k)
        if self.worst:
            report.mo_error = {
                kind: max((error for each, error in errors if each == kind), default=None)
                for kind in mo_errors.KINDS
            }
        if contents.ao:
            self._read_ao(contents.ao, j)
        if source == "pivots":
            with exact.context.phase("rebuild") as advance:
                self.ao.rebuild(self.lower, advance)
        with exact.context.phase("sample") as advance:
            self.ao.check(self.lower, rebuilt, report, advance)
        return float(charges @ charges) / 2, fields

    def _rebuild(self, densities: dict[str, Floats]) -> savings.Rebuilt | None:
        """Only if the file holds vectors in which pairs finished early."""
        contents = self.contents
        if not (self.probes and len(self.pivots) and contents.decomposition.savings.finish_cutoff):
            return None
        if contents.depths is None:
            self.report.unchecked.append(
                "changes to the vectors as small as those from pairs that finished early"
            )
            return None
        return savings.rebuild(contents, self.pivots, self.exact, self.lower, densities)

    def _read_mo(
        self, i: int, charges: Floats, back: Floats | None, j: dict[str, Floats]
    ) -> tuple[Floats, Floats]:
        vectors, probe, worst = self.contents.mo[i], self.probes[i], self.worst[i]
        probed, field = np.empty((vectors.rank, probes.COUNT)), np.zeros((vectors.norb,) * 2)
        exchange = np.zeros((len(worst.orbitals), *field.shape))

        def task(c: Floats) -> tuple[Floats, Floats, Floats | None]:
            return c, worst.contract(c), None if back is None else back.T @ c @ back

        with vectors.context.phase(f"vectors{SUFFIXES[i]}") as advance:
            for span, (matrices, share, over_aos) in stored.stream([vectors], task, advance):
                probed[span] = probe.contract(matrices)
                field += np.tensordot(charges[span], matrices, 1)
                exchange += share
                if over_aos is not None:
                    self.ao.take(span, over_aos)
        probe.check(probed, self.lost, self.pivots, self.lower, self.contents, j, self.report)
        return field, exchange

    def _read_ao(self, vectors: Cholesky, j: dict[str, Floats]) -> None:
        probe, probed = self.probes[-1], np.empty((vectors.rank, probes.COUNT))
        with vectors.context.phase("AO vectors") as advance:
            for span, matrices in stored.stream([vectors], lambda c: c, advance):
                probed[span] = probe.contract(matrices)
                self.ao.take(span, matrices)
        probe.check(probed, self.lost, self.pivots, self.lower, self.contents, j, self.report)
