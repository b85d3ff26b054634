"""A user's basis file. It is parsed here, because PySCF's parsers evaluate text as code."""

from eritrans.errors import InputError
from eritrans.inputs.basis.gaussian import is_gaussian, read_gaussian
from eritrans.inputs.basis.model import Source
from eritrans.inputs.basis.nwchem import read_nwchem
from eritrans.inputs.basis.records import read_records
from eritrans.inputs.text import open_lines

_OTHER_FORMATS = {
    "$basis": "Turbomole or Q-Chem",
    "$ecp": "Turbomole or Q-Chem",
    "$data": "GAMESS",
    "%basis": "ORCA",
    "basis={": "Molpro",
    "{": "JSON",
}


def file_source(path: str) -> Source:
    """Read a file in NWChem or Gaussian format, told apart by content."""
    with open_lines(path) as lines:
        records = read_records(path, lines)
    for record in records[:2]:
        if other := _OTHER_FORMATS.get(record.words[0].lower()):
            raise InputError(f"{path} is in {other} format; give it in NWChem or Gaussian format")
    contents = read_gaussian(records) if is_gaussian(records) else read_nwchem(records)
    if not contents.shells and not contents.potentials:
        raise InputError(f"{path} holds no basis set and no ECP")
    return Source(path, contents.entry)
