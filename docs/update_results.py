"""Copy measured tables and plots into the manual: python docs/update_results.py [FOLDER]

A table follows a comment that names its file. Whatever the folder does not hold is left as it is.
The summaries, such as the README's, are then made anew from the tables of results.md.
"""

import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).parent
RESULTS, README = DOCS / "results.md", DOCS.parent / "README.md"

_BLOCK = re.compile(r"(?P<comment><!-- (?P<name>[\w.-]+) -->\n\n)(?P<table>(\|.*\n)*)")
_HEADLINES = {
    "Weak users, at 3 to 18 dB on their own beams": ("real.md", "weak users"),
    "A ray-traced street canyon, over 400 MHz": ("real.md", "canyon"),
    "An urban cell with no line of sight, over 400 MHz": ("real.md", "UMi without sight"),
    "An array with unknown phase offsets": ("real.md", "unknown offsets"),
    "A ray-traced factory": ("targets.md", "factory_60ghz, K=4"),
    "The paper's model, 3 users": ("targets.md", "paper's model, K=3"),
    "The paper's model, 8 users": ("targets.md", "paper's model, K=8"),
}

Table = dict[str, dict[str, str]]  # by the row's first cell, then by the column's heading


def filled(page: str, tables: Mapping[str, str]) -> str:
    return _BLOCK.sub(lambda old: old["comment"] + tables.get(old["name"], old["table"]), page)


def summaries(results: str) -> dict[str, str]:
    tables = {block["name"]: _parse(block["table"]) for block in _BLOCK.finditer(results)}
    return {"beams": _beams(tables), "latency": _latency(tables), "claims": _claims(tables)}


def _beams(tables: Mapping[str, Table]) -> str:
    lines = []
    for label, (table, scenario) in _HEADLINES.items():
        row = tables[table][scenario]
        ours, papers = float(row["Mean"]), float(row["subarray"])
        lines.append((label, f"**{ours:.1f} dB**", row["Probes"], f"{papers:.1f} dB"))
    return _markdown(("Channels", "`auto`", "Probes", "The paper's method"), lines)


def _latency(tables: Mapping[str, Table]) -> str:
    lines = [(call, row["Median ms"], row["Ratio"]) for call, row in tables["latency.md"].items()]
    return _markdown(("Call", "Median ms", "Over its messages alone"), lines)


def _claims(tables: Mapping[str, Table]) -> str:
    gaps = {method: float(row["Mean"]) for method, row in tables["standard.md"].items()}
    error = tables["gain-error.md"]["64"]

    def behind(ours: str, rival: str) -> str:
        estimated, true = (
            gaps[ours] - gaps[f"{rival}, {given}"]
            for given in ("Algorithm 1's estimates", "true channel")
        )
        return (
            f"{estimated:z.1f} dB if {rival} has the same estimates, "
            f"{true:z.1f} dB if it has the true channel"
        )

    def saved(rival: str) -> str:
        times = tables["kernel-targets.md"][f"Algorithm 2 is faster than {rival}"]["Measured"]
        return f"{1 - 1 / float(times.split()[0]):.0%}"

    claims = {
        "Algorithm 1's error is 5% at 18 dB": (
            f"{error['Algorithm 1, IQ']} from IQ, {error['Algorithm 1, RSSI']} from RSSI"
        ),
        "Algorithm 2 is 0.4 dB behind SDR-CA": behind("subarray, on the SDR's groups", "SDR-CA"),
        "Algorithm 2 is 0.7 dB behind ALTER": behind("subarray", "ALTER"),
        "It saves 96% of ALTER's iterations": (
            f"{saved('ALTER')} of its time, or {saved('ALTER, vectorised')} if it is vectorised"
        ),
    }
    return _markdown(("The paper", "Measured here"), list(claims.items()))


def _parse(markdown: str) -> Table:
    """Of two columns with one heading, the first is kept."""
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in markdown.splitlines()]
    return {row[0]: dict(zip(lines[0][::-1], row[::-1], strict=True)) for row in lines[2:]}


def _markdown(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (headings, ["---"] * len(headings), *rows))


def main(folder: Path) -> None:
    measured = {file.name: file.read_text(encoding="utf-8") for file in folder.glob("*.md")}
    results = filled(RESULTS.read_text(encoding="utf-8"), measured)
    tables = measured | summaries(results)
    for path in (README, *DOCS.glob("*.md")):
        page = path.read_text(encoding="utf-8")
        path.write_text(filled(page, tables), encoding="utf-8")
        for block in _BLOCK.finditer(page):
            if block["name"] not in tables:
                print(f"{block['name']} is not in {folder}, and stays as it was")
    for picture in (DOCS / "img").iterdir():
        if (folder / picture.name).exists():
            shutil.copyfile(folder / picture.name, picture)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
