"""Filling in the tables of the manual."""

from pathlib import Path

from chlamydia_env.support.files import write_text

ROOT = Path(__file__).resolve().parent.parent


def fill_in(page: Path, name: str, table: str) -> None:
    """Replace what stands between <!-- name --> and <!-- end -->."""
    before, opening, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
    write_text(page, before + opening + table + rest[rest.index("<!-- end -->") :])
