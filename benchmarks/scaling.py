"""The decomposition's time and memory against n, on all-trans alkanes in cc-pVDZ at tol 1e-6."""

import json
import sys
import time

import harness

CARBONS = [2, 4, 8, 12, 16, 24, 32, 40]
FITTED = 3  # the exponents are fitted to this many of the largest


def decompose(carbons):
    from pyscf import gto

    from eritrans import decompose
    from eritrans.runtime import blocks, memory

    mol = gto.M(atom=harness.generator()["alkane"](carbons), basis="cc-pvdz")
    start = time.perf_counter()
    factor = decompose(mol, max_memory=memory.default_limit() / memory.MB)
    seconds = time.perf_counter() - start
    return {
        "n": factor.norb,
        "rank": factor.rank,
        "seconds": seconds,
        "storage": blocks.resident_bytes(),
    }


def draw(found, exponents):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2)
    n = found["n"]
    for axes, name, scale, label in [
        (time_axes, "seconds", 1, "decomposition"),
        (memory_axes, "storage", 1e6, "vectors"),
        (memory_axes, "peak", 1e6, "peak of the process"),
    ]:
        axes.loglog(n, found[name] / scale, "o-", label=f"{label}: $n^{{{exponents[name]:.2f}}}$")
        axes.set(xlabel="basis functions, n", ylabel="seconds" if scale == 1 else "MB")
        axes.set_xticks([50, 100, 200, 500, 1000], [50, 100, 200, 500, 1000])
        axes.grid(alpha=0.3)
        axes.legend()
    figure.suptitle(f"Alkanes in cc-pVDZ at tol 1e-6; exponents from the largest {FITTED}")
    figure.savefig(harness.DOCS / "images" / "scaling.png", dpi=110)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--carbons", type=int, nargs="+", default=CARBONS)
    parser.add_argument("--one", type=int, help="measure one alkane and print JSON")
    options = parser.parse_args()
    if options.one:
        print(json.dumps(decompose(options.one)))
        return
    runs = [
        harness.measure_json([sys.executable, __file__, "--one", carbons], threads=options.threads)
        for carbons in options.carbons
    ]
    import numpy as np

    found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    tail = {name: np.log(values[-FITTED:]) for name, values in found.items()}
    exponents = {name: np.polyfit(tail["n"], values, 1)[0] for name, values in tail.items()}
    rows = [["Alkane", "n", "Rank", "Seconds", "Vectors, MB", "Peak MB"]]
    for carbons, run in zip(options.carbons, runs, strict=True):
        sizes = round(run["storage"] / 1e6), round(run["peak"] / 1e6)
        rows.append(
            [
                f"C{carbons}H{2 * carbons + 2}",
                run["n"],
                run["rank"],
                f"{run['seconds']:.2f}",
                *sizes,
            ]
        )
    fitted = (f"{exponents[name]:.2f}" for name in ("rank", "seconds", "storage", "peak"))
    rows.append([f"exponent, largest {FITTED}", "", *fitted])
    harness.publish("performance.md", "scaling", harness.markdown(rows), options.write_docs)
    if options.write_docs:
        draw(found, exponents)


if __name__ == "__main__":
    main()
