"""`eritrans plot`."""

from pathlib import Path

import click

from eritrans.cli import options
from eritrans.cli.guard import guarded
from eritrans.cli.summary import print_lines


@click.command()
@options.result_file
@click.option(
    "--output",
    "-o",
    type=options.OUTPUT,
    metavar="PICTURE",
    help="A .png, .pdf or .svg file.  [default: the file's stem plus .png]",
)
@options.max_memory
@options.threads
@options.force
@options.quiet
def plot(
    file: Path,
    output: Path | None,
    max_memory: str | None,
    threads: int | None,
    force: bool,
    quiet: bool,
) -> None:
    """Draw the rank and the energy's error at each looser tolerance, to choose one by eye."""
    with guarded(quiet=quiet, threads=threads):
        from eritrans.runtime.context import Context
        from eritrans.workflow.plot import plot_file

        context = Context.create(max_memory=max_memory, threads=threads)
        output = output or Path(f"{file.stem}.png")
        plot_file(file, output, context, force=force)
        print_lines([("Picture", str(output))])
