"""What the tests of verify share."""

import json
from unittest import mock

import h5py
from support import invoke

import eritrans

# Without symmetry, so that no vector vanishes on the active orbitals.
CROOKED = "N 0 0 0; H 0.1 0.9 0.4; H 0.8 -0.5 0.3; H -0.9 -0.4 0.5"


def run_with_savings(source, path, tol, **options):
    """Write a small job as a large one would be: partly in float32, and with finished pairs."""
    with (
        mock.patch("eritrans.factor.vectors._WORTH_SAVING", 0),
        mock.patch("eritrans.factor.storage.slab_size", return_value=16) as size,
        mock.patch("eritrans.factor.vectors.slab_size", size),
        mock.patch("eritrans.factor.cholesky.slab_size", size),
    ):
        eritrans.run(source, path, tol, **options)
    with h5py.File(path) as file:
        assert file["cholesky"].attrs["finish_cutoff"] > 0


def passing_report(path):
    result = invoke("verify", path, "--json", "--quiet")
    report = json.loads(result.stdout)
    assert (report["failures"], report["passed"], result.exit_code) == ([], True, 0)
    assert not result.stderr
    return report


def failures(path):
    result = invoke("verify", path, "--json", "--quiet")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["passed"]) == (1, False)
    assert "failed verification" in result.stderr
    return " ".join(report["failures"])
