"""The HDF5 file: docs/format.md has its layout."""

FORMAT = "eritrans"
VERSION = 2  # the newest; a file whose MO vectors are one for each AO pivot is still version 1
SUFFIXES = ("", "_beta")  # of the datasets of each spin
