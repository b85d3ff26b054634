"""`python -m eritrans`."""

from eritrans.cli import main

main(prog_name="eritrans")
