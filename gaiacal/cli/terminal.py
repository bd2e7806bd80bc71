"""Text on its way to a terminal."""

import re
from typing import TextIO

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def harmless(text: object) -> str:
    """With control codes spelled out: anyone may have written a file's names and notes."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(text))


def show(text: object, file: TextIO | None = None) -> None:
    print(harmless(text), file=file, flush=True)
