r"""The report's tables as LaTeX, for `\input`. They need no package, and use booktabs and graphicx where loaded."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

from ppoison.reporting.tables import Table, printable
from ppoison.store.files import atomic

_LINES = 40  # of rows in one float, which cannot run over a page
_LONGEST = 300  # characters of a cell or a caption; TeX has a limit on the size of a box
_WRAPPED = 45  # characters of a column's widest cell, beyond which its lines are broken
_LINE = 36  # characters of such a line, at least
_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi"
_SYMBOLS = {
    **{letter: rf"\{letter}" for letter in "#$%&_{}"},
    **{letter: rf"${{{letter}}}$" for letter in "<>|"},
    # Braces keep these from being read as an argument of \\, or from joining a neighbour in a ligature.
    **{letter: f"{{{letter}}}" for letter in "[]*-'"},
    **{chr(ord("α") + number): rf"$\{name}$" for number, name in enumerate(_GREEK.split())},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{'"': r"\texttt{\symbol{34}}", "`": r"\`{}", "…": r"\ldots{}", "–": "{--}", "—": "{---}", "’": "{'}"},
    **{"±": r"$\pm$", "≤": r"$\leq$", "≥": r"$\geq$", "×": r"$\times$", "†": r"$\dagger$", "★": r"$\star$"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}", "Ł": r"\L{}"},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0327", "`'^~=u.\"rvc", strict=True))
_FALLBACKS = (
    r"\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}\providecommand{\bottomrule}{\hline}",
    r"\providecommand{\resizebox}[3]{#3}",
)


def write(stem: Path, tables: Sequence[Table]) -> list[Path]:
    """Write `STEM.tex`, `STEM_2.tex` and so on, for the tables that have rows."""
    paths = []
    for number, table in enumerate((table for table in tables if table.rows), 1):
        paths.append(stem.with_name(f"{stem.name}.tex" if number == 1 else f"{stem.name}_{number}.tex"))
        with atomic(paths[-1]) as file:
            file.write(source(table, paths[-1].stem).encode("ascii"))
    return paths


def source(table: Table, name: str | None = None) -> str:
    """A `table` environment with the title as its caption and the label `tab:NAME`, or several for a long table."""
    columns = "".join(_column(cells) for cells in zip(table.columns, *table.rows, strict=True))
    lines = []
    for page, rows in enumerate(_pages(table.rows)):
        lines += [
            r"\begin{table}[htbp]",
            *_FALLBACKS,
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{escaped(table.title)}{' (continued)' if page else ''}}}\smallskip",
            *([rf"\label{{tab:{name}}}"] if name and not page else []),
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            _row(table.columns),
            r"\midrule",
            *map(_row, rows),
            r"\bottomrule",
            r"\end{tabular}}",
            *(rf"\par\smallskip{{\raggedright {escaped(note)}\par}}" for note in table.notes),
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def escaped(text: str) -> str:
    """Text that TeX sets as it is, in ASCII. A letter that its usual fonts lack becomes a number, as in [U+732B]."""
    text = unicodedata.normalize("NFC", printable(text))
    return "".join(map(_letter, text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"))


def _pages(rows: Sequence[Sequence[str]]) -> list[list[Sequence[str]]]:
    pages: list[list[Sequence[str]]] = []
    room = 0
    for row in rows:
        height = 1 + min(_LONGEST, max(map(len, row))) // _LINE
        if height > room:
            pages.append([])
            room = _LINES
        pages[-1].append(row)
        room -= height
    return pages


def _letter(letter: str) -> str:
    if letter in _SYMBOLS or letter.isascii():
        return _SYMBOLS.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def _row(cells: Sequence[str]) -> str:
    return " & ".join(map(escaped, cells)) + r" \\"


def _column(cells: Sequence[str]) -> str:
    """Numbers stand to the right, and long text is a paragraph. The first cell is the heading."""
    if max(map(len, cells)) > _WRAPPED:
        return "p{6cm}"
    return "r" if all(set(cell) <= set("0123456789.,-± ≥%") for cell in cells[1:]) else "l"
