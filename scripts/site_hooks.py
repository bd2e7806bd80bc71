"""What lets MkDocs build pages that also read well as plain Markdown."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert

WORDS = Path(__file__).parents[1] / "docs" / "index.md"
ON_HOVER = ("AF", "transit", "TDI", "gate", "MTF", "OBMT", "evidence")


def abbreviations() -> str:
    """The first page's meanings, so that they show wherever a reader meets the words."""
    rows = dict(re.findall(r"^\| (\w+) \| (.*) \|$", WORDS.read_text("utf-8"), re.MULTILINE))
    return "".join(f"\n*[{word}]: {rows[word]}" for word in ON_HOVER)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Formulae become MathML, which needs no script; links out of docs/ become their text."""
    markdown = re.sub(
        r"^```math\n(.*?)^```",
        lambda block: "".join(
            f"<p>{convert(line, display='block')}</p>" for line in block[1].splitlines()
        ),
        markdown,
        flags=re.DOTALL | re.MULTILINE,
    )
    return re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", markdown) + "\n" + abbreviations()
