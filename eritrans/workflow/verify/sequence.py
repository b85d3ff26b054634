"""The order of the checks. They share one direct pass over the exact integrals."""

from pathlib import Path

import numpy as np
from scipy.linalg import lapack

from eritrans._types import Floats
from eritrans.factor.cholesky import Cholesky, pair_count
from eritrans.meanfield.hcore import x2c_space
from eritrans.resultfile import SUFFIXES
from eritrans.resultfile.read import Contents, DamagedFileError, read_contents
from eritrans.runtime import memory
from eritrans.runtime.context import Context
from eritrans.runtime.threads import library_threads
from eritrans.workflow.verify import ao_errors, mo_errors, probes, stored
from eritrans.workflow.verify.exact import Exact
from eritrans.workflow.verify.mo_errors import WorstOrbitals
from eritrans.workflow.verify.one_body import OneBody
from eritrans.workflow.verify.probes import Probes
from eritrans.workflow.verify.report import Report


def verify_file(path: Path, context: Context) -> Report:
    """Check a file. Damage is a finding; a file that is not ours raises."""
    report = Report()
    try:
        contents = read_contents(path, context)
        with contents.file, library_threads(blas=1, openmp=context.threads):
            context.check_memory(_work_space(contents, context.threads), "verifying this file")
            _verify(contents, context, report)
    except DamagedFileError as error:
        report.failures.append(str(error))
    return report


def _work_space(contents: Contents, threads: int) -> int:
    n, rank, sets = int(contents.mol.nao), contents.mo[0].rank, len(contents.mo)
    m, sample = contents.mo[0].norb, min(ao_errors.SAMPLE, pair_count(n))
    worst = mo_errors.most_orbitals(n)
    densities = 6 + (probes.COUNT + worst) * sets + probes.COUNT * bool(contents.ao)
    always = 8 * (rank * rank + n * n * (2 * densities + 16)) + 15 * memory.MB
    # PySCF copies the densities twice, and each thread has its own fields.
    direct = 8 * n * n * densities * (2 + threads)
    passes = stored.work_space(n if contents.ao else m, threads)
    passes += 8 * m * m * worst * (threads + 3)
    x2c = x2c_space(contents.mol) if contents.orbitals.x2c else 0
    return always + max(x2c, direct, passes + 8 * sample * (rank + 3 * sample))


def _verify(contents: Contents, context: Context, report: Report) -> None:
    tol, pivots, energy = contents.mo[0].tol, contents.mo[0].pivots, contents.orbitals.energy
    report.tol, report.scf_energy = tol, energy
    # First, so that a bad checksum shows before the costly part.
    with context.phase("energy") as advance:
        error = stored.determinant(contents, advance)[1] - energy
    report.compare(error, 1e-8 + 1e-13 * abs(energy), "The energy from /mo differs from /scf's")

    exact = Exact(contents.mol, tol, contents.decomposition.pair_cutoff, context)
    one_body = OneBody(contents, exact)
    one_body.check_orbitals(report)
    one_body.check_stored_hcore(report)
    with context.phase("pivots") as advance:
        lower, failed = exact.block(pivots, pivots, advance), 0
        if len(pivots):
            lower, failed = lapack.dpotrf(lower, lower=1, overwrite_a=1)
    if failed:
        fault = "/cholesky/pivots are not pivots of this molecule's integrals"
        if tol <= exact.noise:
            fault += ", or tol is finer than PySCF's short-range integrals: try 1e-9"
        report.failures.append(f"{fault}.")
        return
    checks = _VectorChecks(contents, exact, lower, report)
    j, k = exact.fields(one_body.coulomb | checks.coulomb, one_body.exchange | checks.exchange)
    memory.return_free_pages()
    report.exact_energy = one_body.exact_energy(j, k)
    charges = probes.contractions(lower, pivots, j["core"]) if "core" in j else np.zeros(len(lower))
    fields = checks.check(charges, j, k)
    one_body.check_hamiltonian(charges, fields, k, report)

    report.checked.append("checksums, orbitals, hcore, ecore, energy and residual history")
    if exact.noise > tol / 100:
        report.unchecked.append(f"errors below {exact.noise:g}, the noise of short-range integrals")
    if contents.hamiltonian.frozen:
        report.unchecked.append("the frozen orbitals' exchange in hcore, beyond the error from tol")
    report.unchecked.append("orbital energies, and that the orbitals solve the SCF equations")


class _VectorChecks:
    """The checks that read the vectors, in one pass over each dataset."""

    def __init__(self, contents: Contents, exact: Exact, lower: Floats, report: Report) -> None:
        self.contents, self.exact, self.lower, self.report = contents, exact, lower, report
        self.rng = np.random.default_rng(0)
        self.pivots, hamiltonian = contents.mo[0].pivots, contents.hamiltonian
        self.probes, self.worst = [], []
        for i, (vectors, coeff) in enumerate(zip(contents.mo, hamiltonian.coeff, strict=True)):
            name = f"mo/vectors{SUFFIXES[i]}"
            self.probes.append(Probes(name, coeff, exact, self.rng))
            self.worst.append(WorstOrbitals(name, vectors, coeff, hamiltonian.nelec[i]))
        if contents.ao:
            self.probes.append(Probes("ao/vectors", np.eye(contents.ao.norb), exact, self.rng))
        self.coulomb = {key: d for each in self.probes for key, d in each.densities.items()}
        self.exchange = {key: d for each in self.worst for key, d in each.densities.items()}

    def check(self, charges: Floats, j: dict[str, Floats], k: dict[str, Floats]) -> list[Floats]:
        """Report; return the sum of the vectors weighted by ``charges``, for each MO set."""
        contents, exact, report = self.contents, self.exact, self.report
        back = (
            None
            if contents.ao
            else ao_errors.back_transformation(contents.hamiltonian.coeff[0], exact)
        )
        source = "ao" if contents.ao else "pivots" if back is None else "mo"
        sample = ao_errors.choose_sample(exact, self.pivots, self.rng)
        self.ao = ao_errors.AoErrors(contents, exact, sample, source)
        fields, errors = [], []
        for i, worst in enumerate(self.worst):
            field, exchange = self._read_mo(i, charges, None if i else back, j)
            fields.append(field)
            errors += worst.errors(exchange, k)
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
            self.ao.check(report, advance)
        return fields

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
        probe.check(probed, self.lower, self.pivots, j, self.report)
        return field, exchange

    def _read_ao(self, vectors: Cholesky, j: dict[str, Floats]) -> None:
        probe, probed = self.probes[-1], np.empty((vectors.rank, probes.COUNT))
        with vectors.context.phase("AO vectors") as advance:
            for span, matrices in stored.stream([vectors], lambda c: c, advance):
                probed[span] = probe.contract(matrices)
                self.ao.take(span, matrices)
        probe.check(probed, self.lower, self.pivots, j, self.report)
