"""A whole run with and without --max-memory, and the peak that the operating system saw.

python benchmarks/limits.py water20.xyz --limit 600MB
"""

import harness


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("case", metavar="XYZ[:BASIS]")
    parser.add_argument("--limit", default="1GB")
    options = parser.parse_args()
    xyz, basis, _ = harness.case(options.case)
    rows, energies = [["Job", "n", "Vectors", "Limit", "Peak MB", "Seconds", "File, MB"]], []
    for words in [], ["--max-memory", options.limit]:
        found = harness.run_command(xyz, basis, *words, threads=options.threads)
        sizes = round(found["peak"] / 1e6), round(found["wall"]), round(found["file_size"] / 1e6)
        limit = options.limit if words else "none"
        rows.append([f"{xyz.stem}/{basis}", found["nao"], found["rank"], limit, *sizes])
        energies.append(found["scf_energy"])
    change = abs(energies[1] - energies[0])
    closing = f"The SCF energies {f'differ by {change:.0e} Eh' if change else 'are the same'}."
    text = f"{harness.markdown(rows)}\n\n{closing}"
    harness.publish("performance.md", "limits", text, options.write_docs)


if __name__ == "__main__":
    main()
