"""Put core potentials on a molecule that a Python user has already built."""

from pyscf.data.elements import ELEMENTS, charge

from eritrans._types import Mole
from eritrans.errors import InputError
from eritrans.inputs.basis.choice import DEFAULT, NO_ECP, read_choice


def with_core_potentials(mol: Mole, ecp: str) -> Mole:
    """A copy of ``mol`` whose ECPs are those that ``ecp`` names, written as for --ecp."""
    if not isinstance(ecp, str):
        raise InputError("ecp must be text, like 'def2-svp' or 'I:def2-svp'; or set mol.ecp.")
    choice, potentials = read_choice(ecp, "ecp"), {}
    for label in {mol.atom_symbol(atom) for atom in range(mol.natm)}:
        symbol = ELEMENTS[charge(label)]
        source = choice.get(symbol) or choice.get(DEFAULT)
        if not charge(label) or source is None or source is NO_ECP:
            continue
        if potential := source.entry(symbol).potential:
            potentials[label] = potential
        elif symbol in choice:
            raise InputError(f"ecp: {source.name} has no ECP for {symbol}")
    changed = mol.copy()
    changed.ecp, changed._ecp, changed._ecpbas = potentials, {}, changed._ecpbas[:0]
    changed.build(dump_input=False, parse_arg=False)
    changed.omega = mol.omega
    return changed
