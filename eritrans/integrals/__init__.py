"""Screened AO integrals from PySCF, on demand. Private."""
