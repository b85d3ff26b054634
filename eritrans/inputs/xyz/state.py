"""Settle the charge and the spin, from the options and the comment line."""

import warnings
from dataclasses import dataclass
from numbers import Integral

from eritrans.errors import EritransWarning, InputError
from eritrans.inputs.text import quote
from eritrans.inputs.xyz.comment import Stated, read_state
from eritrans.inputs.xyz.reader import Geometry


@dataclass(frozen=True)
class State:
    """A charge and a number of unpaired electrons that fit the molecule."""

    charge: int
    unpaired: int
    notes: tuple[str, ...]


def unpaired_from_options(multiplicity: int | None, spin: int | None) -> int | None:
    """2S from whichever of the two options is given."""
    if multiplicity is not None and spin is not None:
        raise InputError("give --multiplicity (2S+1) or --spin (2S), not both")
    for option, value, least in (("--multiplicity", multiplicity, 1), ("--spin", spin, 0)):
        if value is not None:
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{option} must be a whole number from {least}, not {value!r}")
            return int(value) - least
    return None


def choose_state(
    geometry: Geometry, protons: int, core: int, charge: int | None, unpaired: int | None
) -> State:
    """Options win over the comment line. `core` counts the electrons that ECPs replace."""
    if charge is not None and not (isinstance(charge, Integral) and -(10**6) < charge < 10**6):
        raise InputError(
            f"--charge must be a whole number of at most six digits, not {quote(str(charge))}"
        )
    stated, place = read_state(geometry.comment), geometry.comment_place
    taken = []
    if charge is None and stated.charge:
        charge = _only(stated.charge, place, "charge", "--charge")
        taken.append(f"charge {charge}")
    assumed = {"charge": 0} if charge is None else {}
    charge = int(charge or 0)
    if unpaired is None:
        # The comment's spin belongs to the comment's charge, whatever the option says.
        own_charge = stated.charge[0] if len(stated.charge) == 1 else charge
        if values := _stated_multiplicities(stated, protons - own_charge):
            unpaired = _only(values, place, "multiplicity", "--multiplicity") - 1
            taken.append(f"multiplicity {unpaired + 1}")
    notes = (f"{' and '.join(taken)} from the comment line",) if taken else ()

    electrons = protons - core - charge
    count = f"{electrons} electron{'s' * (electrons != 1)}{' outside the ECP cores' * (core > 0)}"
    origin = f" ({notes[0]})" if notes else ""
    where = place if notes else place.rpartition(", line")[0]
    if electrons < 1:
        raise InputError(f"{where}: charge {charge} leaves no electrons{origin}; check --charge")
    if unpaired is None and electrons % 2:
        raise InputError(
            f"{where}: charge {charge} gives {count}, an odd number{origin}; "
            "give --charge for an ion, or --multiplicity for a radical"
        )
    if unpaired is None:
        assumed["multiplicity"], unpaired = 1, 0
    if not 0 <= unpaired <= electrons or (electrons - unpaired) % 2:
        raise InputError(
            f"{where}: charge {charge} gives {count}, which cannot have multiplicity "
            f"{unpaired + 1}{origin}; check --charge and --multiplicity"
        )
    for what, default in assumed.items():
        if hint := geometry.hints.get(what):
            message = f"{where}: {hint}, but {what} {default} is assumed; give --{what}"
            warnings.warn(message, EritransWarning, stacklevel=2)
    return State(charge, unpaired, notes)


def _only(values: tuple[float, ...], place: str, what: str, option: str) -> int:
    if len(values) > 1 or not (float(values[0]).is_integer() and abs(values[0]) < 1e6):
        shown = " and ".join(f"{value:g}" for value in values[:3])
        raise InputError(
            f"{place}: the comment gives the {what} as {shown}, not one whole number; give {option}"
        )
    return int(values[0])


def _stated_multiplicities(stated: Stated, electrons: float) -> tuple[float, ...]:
    values = {*stated.multiplicity, *(unpaired + 1 for unpaired in stated.unpaired)}
    for spin in stated.spin:
        if spin % 1 or 2 * spin + 1 in values:
            values.add(2 * spin + 1)  # it is S itself
        elif spin == 0 or (electrons - spin) % 2 == 0:
            values.add(spin + 1)  # 2S has the parity of the electron count
        else:
            values.add(spin)
    return tuple(sorted(values))
