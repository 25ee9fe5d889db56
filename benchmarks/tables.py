"""Write the manual's tables from the results that the benchmarks have saved.

A benchmark that runs with `--save` merges its rows into `results/<benchmark>.json`, which also
notes the setup of each run. In a page of the manual, a table stands between the lines
`<!-- table: benchmark/name -->` and `<!-- end of table -->`.
"""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parent.parent / "docs"
MISSING = "not measured"
MARKED = re.compile(r"(<!-- table: (\w+)/(\w+) -->\n).*?(<!-- end of table -->)", re.DOTALL)


class Ratio(NamedTuple):
    """A cell that divides two others of its row, either of which may be a saved one.

    `top` and `bottom` are their columns. Times can differ much between runs on a shared machine, so
    a ratio that `is_timed` says so if only one of its two times is new.
    """

    top: int
    bottom: int
    style: str
    is_timed: bool = True


Row = Sequence[str | Ratio | None]


def load(benchmark: str) -> dict[str, Any]:
    path = RESULTS / f"{benchmark}.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {"runs": {}, "tables": {}}


def store(benchmark: str, saved: dict[str, Any]) -> None:
    (RESULTS / f"{benchmark}.json").write_text(to_json(saved), "utf-8")


def to_json(value: Any) -> str:
    """JSON in which a row takes one line, so that a change is easy to read."""
    text = json.dumps(value, indent=1, ensure_ascii=False)
    flat_list = r"\[\n(?:.*[^\[\]{},\n],\n)*.*[^\[\]{},\n]\n *\]"
    return (
        re.sub(flat_list, lambda m: json.dumps(json.loads(m[0]), ensure_ascii=False), text) + "\n"
    )


def merge(
    saved: dict[str, Any], name: str, header: Sequence[str], row: Row, keys: int
) -> list[str]:
    """Put a row into a saved table, and return the row as it then stands.

    The row replaces the one whose first `keys` cells are the same, or else comes last. Where it
    holds None, the saved cell under the same heading stays.
    """
    if len(row) != len(header):
        raise ValueError(f"The row {row} does not fit the header {header}.")
    table = saved["tables"].get(name, {"header": header, "rows": []})
    by_heading = [dict(zip(_numbered(table["header"]), old, strict=True)) for old in table["rows"]]
    rows = [[old.get(heading, MISSING) for heading in _numbered(header)] for old in by_heading]
    own = next((old for old in rows if old[:keys] == list(row[:keys])), None)
    if own is None:
        rows.append(own := [MISSING] * len(header))
    for column, cell in enumerate(row):
        if isinstance(cell, str):
            own[column] = cell
    for column, cell in enumerate(row):
        if isinstance(cell, Ratio) and (row[cell.top] or row[cell.bottom]):
            own[column] = _ratio(cell, own, is_one_run=bool(row[cell.top] and row[cell.bottom]))
    saved["tables"][name] = {"header": list(header), "rows": rows}
    return own


def _numbered(header: Sequence[str]) -> list[tuple[str, int]]:
    """Each heading, and how often it has come before."""
    return [(heading, header[:column].count(heading)) for column, heading in enumerate(header)]


def _ratio(ratio: Ratio, row: Sequence[str], is_one_run: bool) -> str:
    top, bottom = _number(row[ratio.top]), _number(row[ratio.bottom])
    if top is None or not bottom:
        return MISSING
    remark = " (separate runs)" if ratio.is_timed and not is_one_run else ""
    return format(top / bottom, ratio.style) + remark


def _number(cell: str) -> float | None:
    """The number with which a cell begins, or the median of "least / median / greatest"."""
    parts = cell.split(" / ")
    match = re.match(r"[\d,.]+", parts[len(parts) // 2])
    return float(match[0].replace(",", "")) if match else None


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "|" + "".join(f" {cell} |" if cell else " |" for cell in cells) + "\n"

    return line(header) + "|---" * len(header) + "|\n" + "".join(map(line, rows))


def rewritten(page: str) -> str:
    """The text of a page, with the saved tables between its markers."""

    def filled(match: re.Match[str]) -> str:
        start, benchmark, name, end = match.groups()
        if (table := load(benchmark)["tables"].get(name)) is None:
            raise LookupError(f"{benchmark} has saved no table {name!r}. Run it with --save.")
        return f"{start}\n{markdown(**table)}\n{end}"

    return MARKED.sub(filled, page)


def main() -> None:
    for path in sorted(DOCS.glob("*.md")):
        page = path.read_text("utf-8")
        if (new := rewritten(page)) != page:
            path.write_text(new, "utf-8")
            print(f"Rewrote the tables of docs/{path.name}.")


if __name__ == "__main__":
    main()
