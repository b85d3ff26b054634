"""eritrans beside whichever peers are installed, on closed-shell molecules.

    python benchmarks/compare.py molecules/benzene.xyz:cc-pVTZ caffeine.xyz:cc-pVDZ

The contenders take turns, so that a drift in the machine's speed meets them alike. One that takes
over a minute runs once.
"""

import importlib.util
import re
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import harness

CONTENDERS = Path(__file__).with_name("contenders.py")


def python(name, xyz, basis, tol, threads):
    found = harness.measure_json(
        [sys.executable, CONTENDERS, name, xyz, basis, tol], threads=threads
    )
    # Measuring the error takes memory of its own.
    return found | {
        "peak": found.get("own_peak", found["peak"]),
        "time": found.get("seconds", found["wall"]),
    }


def command(xyz, basis, tol, threads):
    with tempfile.TemporaryDirectory() as folder:
        words = ["run", xyz, "--basis", basis, "--tol", tol, "--json", "--quiet"]
        found = harness.measure_json([*harness.ERITRANS, *words], threads=threads, folder=folder)
    return found | {"time": found["wall"]}


def molcas(xyz, basis, tol, threads):
    """Only the wall time of its Cholesky procedure counts. The error is its own report."""
    seward = f"Cholesky\nChoInput\nTHRC\n{tol:e}\nONES\nPRINT\n3\nEndChoInput\n"
    with tempfile.TemporaryDirectory() as folder:
        shutil.copyfile(xyz, Path(folder, "mol.xyz"))
        gateway = f"Coord=mol.xyz\nBasis={basis}\nGroup=C1\n"
        Path(folder, "job.input").write_text(f"&GATEWAY\n{gateway}&SEWARD\n{seward}")
        settings = {"MOLCAS_WORKDIR": folder, "MOLCAS_MEM": "8000", "MOLCAS_PRINT": "3"}
        log, _, peak = harness.measure(
            ["pymolcas", "job.input"], threads=threads, folder=folder, environment=settings
        )
    clock = r"procedure completed.*?wall time: +(\d+) hours +(\d+) minutes +([\d.]+)"
    hours, minutes, seconds = map(float, re.search(clock, log, re.DOTALL).groups())
    return {
        "time": 3600 * hours + 60 * minutes + seconds,
        "rank": int(re.findall(r"Cholesky vectors +(\d+)", log)[-1]),
        "error": float(re.findall(r"Maximum absolute error *: *(\S+)", log)[-1].replace("D", "E")),
        "peak": peak,
    }


def contenders(cores):
    """(Name, threads), and the function that measures it."""
    table = {("`decompose`", n): partial(python, "eritrans_decompose") for n in (cores, 1)}
    if shutil.which("pymolcas"):
        table |= {("OpenMolcas", n): molcas for n in (cores, 1)}
    if importlib.util.find_spec("ipie"):
        table["ipie", cores] = partial(python, "ipie_cholesky")
    return table | {
        ("density fitting", cores): partial(python, "fitting_integrals"),
        ("`eritrans run`", cores): command,
        ("fitted SCF and transformation", cores): partial(python, "fitted_job"),
        ("exact SCF and `ao2mo`", cores): partial(python, "exact_job"),
        ("transformation", cores): partial(python, "transformation"),
    }


def race(xyz, basis, options):
    runs = {}
    for _ in range(options.repeats):
        for key, contender in contenders(options.cores).items():
            earlier = runs.setdefault(key, [])
            skipped = any(word in key[0] for word in options.skip)
            if not skipped and not (earlier and earlier[0]["time"] > 60):
                earlier.append(contender(xyz, basis, options.tol, key[1]))
                print(xyz.stem, *key, f"{earlier[-1]['time']:.2f} s", file=sys.stderr)
    return {
        key: found[0]
        | {
            name: median(run[name] for run in found)
            for name in ("time", "peak", "share")
            if name in found[0]
        }
        | {"times": [run["time"] for run in found]}
        for key, found in runs.items()
        if found
    }


def details(results, cores):
    exact = results.get(("exact SCF and `ao2mo`", cores), {}).get("scf_energy")
    rows = [["", "Threads", "Seconds", "Range", "Rank", "Peak MB", "AO error", "SCF error, Eh"]]
    for (name, threads), found in results.items():
        if name == "transformation":
            continue
        times = found["times"]
        spread = f"{min(times):.1f} to {max(times):.1f}" if len(times) > 1 else "one run"
        error = f"{found['error']:.1e}" if "error" in found else ""
        energy = found.get("scf_energy", exact)
        off = f"{abs(energy - exact):.1e}" if exact and energy != exact else ""
        rows.append(
            [
                name,
                threads,
                f"{found['time']:.2f}",
                spread,
                found.get("rank", ""),
                round(found["peak"] / 1e6),
                error,
                off,
            ]
        )
    return harness.markdown(rows)


def headlines(results, cores):
    """Each row of the summary, with its cell for one molecule; a dash where a peer is missing."""
    ours, run = "`decompose`", "`eritrans run`"
    fitted, exact = "fitted SCF and transformation", "exact SCF and `ao2mo`"

    def seconds(name, beside, threads=cores):
        time = results[name, threads]["time"]
        slower = results.get((beside, threads), {"time": 0})["time"] > time
        return f"{time:.2f} s" + " (eritrans is slower)" * slower

    def energy_error(name):
        error = results[name, cores]["scf_energy"] - results[exact, cores]["scf_energy"]
        return f"{abs(error):.1e} Eh"

    figures = {
        "**Decomposition**: eritrans": lambda: seconds(ours, ours),
        "OpenMolcas": lambda: seconds("OpenMolcas", ours),
        "ipie": lambda: seconds("ipie", ours),
        "**Decomposition on one thread**: eritrans": lambda: seconds(ours, ours, 1),
        "OpenMolcas on one thread": lambda: seconds("OpenMolcas", ours, 1),
        "**SCF and all MO integrals**: eritrans": lambda: seconds(run, run),
        "PySCF, density fitting": lambda: seconds(fitted, run),
        "PySCF, exact integrals": lambda: seconds(exact, run),
        "**SCF energy error**: eritrans": lambda: energy_error(run),
        "density fitting": lambda: energy_error(fitted),
        "**`Factor.transform`**: share of DGEMM's flop rate": lambda: (
            f"{results['transformation', cores]['share']:.0%}"
        ),
    }
    for label, figure in figures.items():
        try:
            yield label, figure()
        except KeyError:
            yield label, "-"


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("cases", nargs="+", metavar="XYZ[:BASIS]", help="cc-pVDZ by default")
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--skip", action="append", default=[], help="a word of a peer's name")
    options = parser.parse_args()
    columns, sections = {}, []
    for case in options.cases:
        path, _, basis = case.partition(":")
        xyz, basis = Path(path).resolve(), basis or "cc-pVDZ"
        results = race(xyz, basis, options)
        title = f"{xyz.stem}/{basis}"
        columns[title] = dict(headlines(results, options.cores))
        size = results["`decompose`", 1]["nao"]
        sections.append(f"**{title}** (n = {size})\n\n{details(results, options.cores)}")
    rows = [[label, *(column[label] for column in columns.values())] for label in columns[title]]
    helps = [harness.measure([*harness.ERITRANS, "--help"], threads=1)[1] for _ in range(9)]
    table = harness.markdown([[f"Tol {options.tol:g}, {options.cores} threads", *columns], *rows])
    closing = f"`eritrans --help` answers in {median(helps):.2f} s."
    harness.publish("performance.md", "hardware", harness.hardware(), options.write_docs)
    harness.publish("performance.md", "summary", f"{table}\n\n{closing}", options.write_docs)
    harness.publish("performance.md", "peers", "\n\n".join(sections), options.write_docs)


if __name__ == "__main__":
    main()
