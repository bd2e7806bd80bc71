"""What lets Zensical build pages that also read well as plain Markdown."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import attrs
import griffe
from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

import gaiacal
import gaiacal.simulation

WORDS = Path(__file__).parents[1] / "docs" / "index.md"
ON_HOVER = ("AF", "transit", "TDI", "gate", "MTF", "OBMT", "evidence")


class Signatures(griffe.Extension):
    """Shows how to make each public `attrs` class, which its source alone does not tell."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        for module in (gaiacal, gaiacal.simulation):
            made = getattr(module, cls.name) if cls.name in module.__all__ else object
            if cls.docstring and attrs.has(made) and made.__module__ == cls.module.path:
                call = textwrap.fill(f"{cls.name}({_parameters(made)})", 80, subsequent_indent="  ")
                cls.docstring.value = f"```python\n{call}\n```\n\n{cls.docstring.value}"


def _parameters(made: type) -> str:
    """Without their types, and with an ellipsis for a default that is computed."""
    signature = inspect.signature(made)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(inspect.Signature(plain))[1:-1].replace("NOTHING", "...")


def abbreviations() -> str:
    """The first page's meanings, so that they show wherever a reader meets the words."""
    rows = dict(re.findall(r"^\| (\w+) \| (.*) \|$", WORDS.read_text("utf-8"), re.MULTILINE))
    return "".join(f"\n*[{word}]: {rows[word]}" for word in ON_HOVER)


class _ForTheSite(Preprocessor):
    """Formulae become MathML, which needs no script; links out of docs/ become their text."""

    def run(self, lines: list[str]) -> list[str]:
        def formulae(block: re.Match[str]) -> str:
            each = (f"<p>{convert(line, display='block')}</p>" for line in block[1].splitlines())
            return self.md.htmlStash.store("".join(each))

        page = re.sub(r"(?ms)^```math\n(.*?)^```", formulae, "\n".join(lines))
        page = re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", page)
        return f"{page}\n{abbreviations()}".split("\n")


class Site(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(_ForTheSite(md), "for_the_site", 28)  # just before the fences
