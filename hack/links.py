"""Fails if a Markdown file links to a file or a heading that does not exist, or other files name a missing page."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path


def prose(page: Path) -> str:
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page: Path) -> set[str]:
    """As GitHub derives them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(file: Path) -> Iterator[tuple[Path, str]]:
    if file.suffix == ".md":
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(file)):
            yield file.parent / path if path else file, anchor
    else:
        for path, anchor in re.findall(r"(?<![\w/])(docs/[\w/-]+\.md)#?([\w-]*)", file.read_text(errors="replace")):
            yield Path(path), anchor


listed = subprocess.check_output(["git", "ls-files", "--cached", "--others", "--exclude-standard"], text=True)
broken = [
    f"{file}: there is no {target}{'#' if anchor else ''}{anchor}"
    for file in filter(Path.is_file, map(Path, listed.splitlines()))
    for target, anchor in links(file)
    if not target.exists() or (anchor and anchor not in anchors(target))
]
sys.exit("\n".join(broken) or None)
