"""Draws some sections of the demo's output, from standard input, as a terminal.

usage: picture.py FILE.svg
"""

import html
import re
import sys
import textwrap
from pathlib import Path

SECTIONS = ("Apply them", "Someone removes", "Bob joins")
COLUMNS, LINE_HEIGHT = 118, 19
COLOURS = {"==": "#79c0ff", "$ ": "#f0f6fc", "answers 200": "#7ee787", "answers 403": "#ffa198", "": "#9198a1"}

output = sys.stdin.read()
if "has an audit line" not in output:
    sys.exit(f"the demo did not finish:\n{output}")
shown = "\n".join(f"== {part}" for part in output.split("\n== ") if part.startswith(SECTIONS))
lines = [line for line in shown.splitlines() if not re.fullmatch(r"\S+ (created|patched)", line)]
rows = [
    (row, next(colour for mark, colour in COLOURS.items() if line.startswith(mark) or line.endswith(mark)))
    for line in lines
    for row in textwrap.wrap(line, COLUMNS, subsequent_indent="    ") or [""]
]
width, height = round(COLUMNS * 7.85) + 32, len(rows) * LINE_HEIGHT + 28
texts = "\n".join(
    f'<text x="16" y="{28 + number * LINE_HEIGHT}" fill="{colour}" xml:space="preserve">{html.escape(row)}</text>'
    for number, (row, colour) in enumerate(rows)
)
Path(sys.argv[1]).write_text(
    f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}" '
    'font-family="Menlo, Consolas, Liberation Mono, monospace" font-size="13">\n'
    f'<rect width="100%" height="100%" rx="8" fill="#0d1117"/>\n{texts}\n</svg>\n'
)
