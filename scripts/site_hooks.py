"""What lets MkDocs build pages that also read well as plain Markdown."""

import re
from typing import Any

from latex2mathml.converter import convert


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
    return re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", markdown)
