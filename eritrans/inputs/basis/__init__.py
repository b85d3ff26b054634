"""Basis sets and effective core potentials (ECPs), by name or from a file."""

from eritrans.inputs.basis.assign import assign_basis
from eritrans.inputs.basis.attach import with_core_potentials
from eritrans.inputs.basis.core import check_core_potentials

__all__ = ["assign_basis", "check_core_potentials", "with_core_potentials"]
