"""Two jobs beside PySCF's exact integrals: general contractions, and a bounded active space.

python benchmarks/exact.py caffeine.xyz
"""

import tempfile
from functools import partial
from pathlib import Path

import harness

# At about their experimental bond lengths, in angstrom.
DIATOMICS = [("Cr", "Cr", 1.68, "cc-pVDZ"), ("C", "O", 1.128, "ANO")]


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("case", metavar="XYZ[:BASIS]", help="for the active space")
    options = parser.parse_args()
    rows = [["Job", "n", "eritrans, s", "Peak MB", "PySCF", "PySCF, s"]]

    def add(job, peer, names, xyz, basis, tol):
        table = {
            name: partial(harness.contender, name, xyz, basis, tol, options.threads)
            for name in names
        }
        ours, theirs = harness.in_turn(table, options.repeats).values()
        peak = round(ours["peak"] / 1e6) if "rank" in ours else ""
        rows.append([job, ours["nao"], f"{ours['time']:.1f}", peak, peer, f"{theirs['time']:.1f}"])

    for first, second, length, basis in DIATOMICS:
        with tempfile.TemporaryDirectory() as folder:
            xyz = Path(folder, "diatomic.xyz")
            xyz.write_text(f"2\n\n{first} 0 0 0\n{second} 0 0 {length}\n")
            job = f"`decompose`, {first + ('₂' if first == second else second)}/{basis}"
            add(
                job,
                '`intor("int2e", aosym="s8")`',
                ("decompose_time", "all_integrals"),
                xyz,
                basis,
                1e-6,
            )
    xyz, basis, _ = harness.case(options.case)
    job = f"`transform(mo_tol=1e-8)`, 30 orbitals of {xyz.stem}/{basis}"
    add(job, "`ao2mo.full`", ("bounded_active_space", "exact_active_space"), xyz, basis, 1e-8)
    harness.publish("performance.md", "exact", harness.markdown(rows), options.write_docs)


if __name__ == "__main__":
    main()
