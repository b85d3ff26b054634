"""Draw a file's residual and MP2 convergence."""

from pathlib import Path
from typing import Any

import numpy as np

from eritrans.errors import InputError
from eritrans.factor.cholesky import Cholesky
from eritrans.inputs.molecule import formula
from eritrans.resultfile.read import Contents, read_contents
from eritrans.runtime import memory
from eritrans.runtime.context import Context
from eritrans.runtime.outputs import atomic_file, check_output, refuse_input
from eritrans.workflow.convergence import Convergence, mp2_convergence

_FORMATS = ("png", "pdf", "svg")
_DRAWING = 40 * memory.MB
_FLOOR = 1e-14  # Eh; smaller changes are rounding
_LINE, _MARK = "#1f5fa8", "#b5482a"


def plot_file(path: Path, output: Path, context: Context, *, force: bool) -> None:
    """Write the picture of the result file ``path``."""
    kind = output.suffix.lower().lstrip(".")
    if kind not in _FORMATS:
        raise InputError(f"Cannot draw {output}. Name a .png, .pdf or .svg file with -o.")
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("Plots need matplotlib: pip install matplotlib") from None
    contents = read_contents(path, context)
    with contents.file:
        refuse_input(path, [output])
        check_output(output, force=force)
        context.check_memory(_DRAWING, "this plot")
        curve = mp2_convergence(contents, context)
    memory.return_free_pages()
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    draw(figure, contents, curve)
    with atomic_file(output, force=force) as partial:
        figure.savefig(partial, format=kind, dpi=120)


def draw(figure: Any, contents: Contents, curve: Convergence | str) -> None:
    """Fill a matplotlib figure with the two panels."""
    vectors = contents.mo[0]
    left, right = figure.subplots(1, 2)
    figure.suptitle(
        f"{formula(contents.mol)}, {contents.orbitals.reference.upper()}: "
        f"{contents.mol.nao} basis functions, {vectors.rank} vectors at tol {vectors.tol:g}"
    )
    _draw_residual(left, vectors)
    if isinstance(curve, str):
        _explain(right, f"No MP2 energy:\n{curve}.")
    else:
        _draw_mp2(right, vectors, curve)


def _draw_residual(axes: Any, vectors: Cholesky) -> None:
    residual = vectors.residual
    axes.semilogy(residual, color=_LINE, marker="." if len(residual) < 30 else "")
    for tol in 10.0 ** -np.arange(2, 13):
        if residual[0] > tol >= 0.999 * vectors.tol:
            rank = int(np.argmax(residual <= 1.000001 * tol))
            axes.plot(rank, tol, "o", color=_MARK, markersize=4)
            axes.annotate(rank, (rank, tol), (5, 4), textcoords="offset points", color=_MARK)
    axes.set(
        title="Vectors that each tol needs",
        xlabel="number of vectors",
        ylabel="largest AO error (Eh)",
        xlim=(-0.02 * vectors.rank - 0.1, 1.1 * vectors.rank + 1),
    )
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)


def _draw_mp2(axes: Any, vectors: Cholesky, curve: Convergence) -> None:
    title = f"MP2 correlation, {vectors.norb} orbitals: {curve.energies[-1]:.7f} Eh"
    change = np.abs(curve.energies - curve.energies[-1])[:-1]
    if not len(change):
        _explain(axes, f"{title}.\nRun with a tighter tol to see it converge.")
        return
    tols = vectors.residual[curve.ranks[:-1]]
    axes.loglog(tols, np.maximum(change, _FLOOR), "o-", color=_LINE, markersize=4)
    axes.invert_xaxis()
    axes.set(
        title=title,
        xlabel="tol",
        ylabel=f"distance from the energy at tol {vectors.tol:g} (Eh)",
    )
    axes.grid(alpha=0.3)


def _explain(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()
