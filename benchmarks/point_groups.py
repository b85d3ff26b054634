"""What D2h saves, on the geometries in molecules/.

python benchmarks/point_groups.py
"""

import shutil
from functools import partial

import harness
from compare import molcas


def main():
    options = harness.parser(__doc__).parse_args()
    threads, xyz = options.threads, lambda name: harness.ROOT / "molecules" / f"{name}.xyz"
    rows = [["Job", "Group", "Seconds", "Vectors", "Peak MB"]]

    def add(table):
        for key, found in harness.in_turn(table, options.repeats).items():
            rows.append([*key, f"{found['time']:.1f}", found["rank"], round(found["peak"] / 1e6)])

    job, benzene = "`decompose`, benzene/cc-pVTZ", (xyz("benzene"), "cc-pVTZ", 1e-6, threads)
    table = {
        (job, "C1"): partial(harness.contender, "decompose_time", *benzene),
        (job, "D2h"): partial(harness.contender, "decompose_in_blocks", *benzene),
    }
    if shutil.which("pymolcas"):
        table["OpenMolcas, the same", "D2h"] = partial(molcas, *benzene, group="X Y Z")
    add(table)
    job = "`run --active 10,10`, naphthalene/cc-pVTZ"
    run = partial(
        harness.run_command, xyz("naphthalene"), "cc-pVTZ", "--active", "10,10", threads=threads
    )
    add({(job, "C1"): run, (job, "D2h"): partial(run, "--symmetry", "auto")})
    words = ["--active", "60,60", "--max-memory", "4GB"]
    run = partial(harness.run_command, xyz("c60"), "cc-pVDZ", *words, threads=threads)
    add({(f"`run {' '.join(words)}`, C₆₀/cc-pVDZ", "D2h"): partial(run, "--symmetry", "auto")})
    harness.publish("performance.md", "point-groups", harness.markdown(rows), options.write_docs)


if __name__ == "__main__":
    main()
