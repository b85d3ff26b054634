"""`eritrans info`."""

from pathlib import Path

import click

from eritrans.cli import options
from eritrans.cli.guard import guarded
from eritrans.cli.summary import print_summary


@click.command()
@options.result_file
@options.as_json
def info(file: Path, as_json: bool) -> None:
    """Show what a result file holds. The vectors are not read: `verify` does that."""
    with guarded():
        from eritrans.resultfile.read import read_contents
        from eritrans.runtime.context import Context
        from eritrans.workflow.describe import describe_file

        contents = read_contents(file, Context.create())
        with contents.file:
            print_summary(describe_file(contents), as_json=as_json)
