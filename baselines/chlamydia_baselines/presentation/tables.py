"""Tables as CSV and Markdown, in which users' text stays text."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

Rows = Sequence[Sequence[Any]]  # the first row is the header


def _escaped(cell: Any) -> str:
    one_line = " ".join(str(cell).split())
    return re.sub(r"([\\|`*_<>\[\]&$~])", r"\\\1", one_line)


def as_csv(rows: Rows) -> str:
    def inert(cell: Any) -> Any:  # a spreadsheet would run text that starts like a formula
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue()


def as_markdown(rows: Rows, text_columns: int = 1) -> str:
    """Return a table whose first columns hold text, and whose others are aligned as numbers."""
    cells = [[_escaped(cell) for cell in row] for row in rows]
    cells.insert(1, ["---" if i < text_columns else "---:" for i in range(len(rows[0]))])
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)
