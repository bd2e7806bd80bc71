"""Windows that wait in a temporary file."""

import attrs

from gaiacal.memory import put_back, shelved
from gaiacal.windows.batch import WindowBatch, Windows


@attrs.define
class ShelvedWindows:
    """They come in parts, and take memory only while they are in use."""

    _parts: list[Windows] = attrs.field(factory=list)

    def add(self, windows: Windows) -> None:
        batch = WindowBatch(*map(shelved, attrs.astuple(windows.batch, recurse=False)))
        others = {name: shelved(values) for name, values in windows.others.items()}
        self._parts.append(Windows(batch, others))

    def whole(self) -> Windows:
        joined = Windows.joined(self._parts)
        for batch, others in self._parts:
            put_back(*attrs.astuple(batch, recurse=False), *others.values())
        return joined
