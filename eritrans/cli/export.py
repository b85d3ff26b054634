"""`eritrans export`."""

from pathlib import Path
from typing import Any

import click

import eritrans
from eritrans.cli import options
from eritrans.cli.guard import guarded
from eritrans.cli.summary import print_lines

_FORMATS = ("fcidump", "ipie", "qmcpack", "trexio")


@click.command()
@options.result_file
@click.option(
    "--format",
    type=click.Choice(_FORMATS, case_sensitive=False),
    required=True,
    help="What the next program reads.",
)
@click.option(
    "--output",
    "-o",
    type=options.OUTPUT,
    metavar="PATH",
    required=True,
    help="The file to write; for ipie, a folder.",
)
@click.option(
    "--tol",
    type=float,
    metavar="T",
    help="Keep only the vectors that this looser tolerance needs.  [default: the file's]",
)
@options.force
@options.max_memory
@options.threads
@options.quiet
def export(
    file: Path, format: str, output: Path, tol: float | None, force: bool, **settings: Any
) -> None:
    """Write a result's Hamiltonian for another program.

    \b
    For example:
      eritrans export water.h5 --format fcidump -o FCIDUMP
    """
    with guarded(quiet=settings.pop("quiet"), threads=settings["threads"]):
        from eritrans.runtime.memory import format_size

        facts = eritrans.export(file, output, format=format, tol=tol, force=force, **settings)
        electrons = f"{facts['nalpha']} alpha and {facts['nbeta']} beta electrons"
        energy = f"{facts['energy']:.10f} Eh"
        if tol is not None:
            energy += f", {facts['energy'] - facts['scf_energy']:+.1e} from the SCF energy"
        lines = {
            "Orbitals": f"{facts['norb']}, with {electrons}",
            "Rank": f"{facts['rank']} vectors (tol {facts['tol']:g})",
            "Determinant": energy,
            "Export": f"{facts['output']}, {format}, {format_size(facts['file_size'])}",
        }
        print_lines(lines.items())
