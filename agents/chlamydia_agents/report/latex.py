"""A table as LaTeX that fits the text of an `article`, and needs no package but booktabs."""

import re
from collections.abc import Mapping, Sequence

_ESCAPED = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # it would be an argument of the \\ before it
    "*": "{*}",
    "–": "--",
}
_LONGEST_WORD = 10  # letters in a row, after which a line may break


def as_latex(
    rows: Sequence[Sequence[object]], text_columns: int, widths: Mapping[str, float]
) -> str:
    """Return a `tabular` in small type, whose first row is the header.

    A column whose header is in `widths` takes that share of the line, and its cells wrap.
    """
    header = [str(name) for name in rows[0]]
    alignments = "l" * text_columns + "r" * (len(header) - text_columns)

    def line(row: Sequence[object]) -> str:
        cells = [
            _cell(cell, alignment, widths.get(name))
            for cell, alignment, name in zip(row, alignments, header, strict=True)
        ]
        return " & ".join(cells) + r" \\"

    lines = [
        r"{\footnotesize\setlength{\tabcolsep}{4pt}\noindent",
        rf"\begin{{tabular}}{{@{{}}{alignments}@{{}}}}",
        r"\toprule",
        line(header),
        r"\midrule",
        *map(line, rows[1:]),
        r"\bottomrule",
        r"\end{tabular}}",
    ]
    return "\n".join(lines) + "\n"


def _cell(content: object, alignment: str, width: float | None) -> str:
    words = str(content).split()
    if width is None:
        return " ".join(map(_escaped, words))
    ragged = r"\raggedright" if alignment == "l" else r"\raggedleft"
    text = " ".join(map(_breakable, words))
    return rf"\parbox[t]{{{width}\linewidth}}{{{ragged} {text}\strut}}"


def _breakable(word: str) -> str:
    """Let a line break within a long name, such as `my_module:MyLearner`, but not in a number."""
    if word.replace(",", "").isdigit():
        return word
    parts = re.findall(rf"[^-_:./]{{1,{_LONGEST_WORD}}}[-_:./]?|[-_:./]", word)
    pieces = [_escaped(part) for part in parts]
    return r"\allowbreak{}".join(pieces)


def _escaped(text: str) -> str:
    return "".join(_ESCAPED.get(character, character) for character in text)
