"""The HDF5 file: docs/format.md has its layout."""

FORMAT = "eritrans"
VERSION = 1
SUFFIXES = ("", "_beta")  # of the datasets of each spin
