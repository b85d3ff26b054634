"""Whole runs in cc-pVDZ under --max-memory, with the peak that the operating system saw.

python benchmarks/limits.py --all-orbitals water20.xyz --active-space taxol.xyz
"""

import tempfile
from pathlib import Path

import harness


def row(label, found, limit):
    size = f"{found['file_size'] / 1e6:.0f}" if "file_size" in found else ""
    facts = found.get("nao", ""), found.get("rank", ""), limit, round(found["peak"] / 1e6)
    return [label, *facts, f"{found['wall']:.0f}", size]


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--all-orbitals", type=Path, help="run in memory, and within 1GB")
    parser.add_argument("--active-space", type=Path, help="run and verify 30,30 within 4GB")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    header = ["Job", "n", "Rank", "Limit", "Peak MB", "Seconds", "File, MB"]

    def eritrans(folder, *words):
        command = [*harness.ERITRANS, *words, "--json"]
        return harness.measure_json(command, threads=options.threads, folder=folder)

    def run(folder, xyz, *words):
        return eritrans(folder, "run", xyz.resolve(), "--basis", "cc-pvdz", "-o", "out.h5", *words)

    if xyz := options.all_orbitals:
        found = []
        for words in [], ["--max-memory", "1GB"]:
            with tempfile.TemporaryDirectory() as folder:
                found.append(run(folder, xyz, *words))
        free, tight = found
        table = harness.markdown([header, row(xyz.stem, free, "none"), row(xyz.stem, tight, "1GB")])
        change = abs(tight["scf_energy"] - free["scf_energy"])
        closing = (
            f"The limited run took {tight['wall'] / free['wall']:.2f} times as long, and its SCF "
            + (f"energy differs by {change:.0e} Eh." if change else "energy is the same.")
        )
        harness.publish(
            "performance.md", "all-orbitals", f"{table}\n\n{closing}", options.write_docs
        )
    if xyz := options.active_space:
        limit = ["--max-memory", "4GB"]
        with tempfile.TemporaryDirectory() as folder:
            ran = run(folder, xyz, "--tol", "1e-4", "--active", "30,30", *limit)
            verified = eritrans(folder, "verify", "out.h5", *limit)  # a failure ends the benchmark
        rows = [
            row(f"{xyz.stem}, `--tol 1e-4 --active 30,30`", ran, "4GB"),
            row("`verify`, which passed", verified, "4GB"),
        ]
        harness.publish(
            "performance.md", "active-space", harness.markdown([header, *rows]), options.write_docs
        )


if __name__ == "__main__":
    main()
