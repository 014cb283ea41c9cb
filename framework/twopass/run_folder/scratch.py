"""Files that a run's workers pass to each other, and that go when the run ends."""

import json
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from twopass.errors import StorageError
from twopass.storage import Location, reading

SCRATCH = ".scratch"
is_scratch_file = re.compile(r"[\w-]+\.arrays(\.partial-[0-9a-f]{8})?").fullmatch
_WORD = 8  # bytes; each part of a file is padded to whole words, so that its arrays are aligned


@dataclass(frozen=True)
class Scratch:
    """A folder of named arrays, each file of which is written in one step.

    A file has a line of JSON with the names, types and shapes, then the arrays' bytes, and then a
    checksum. NumPy's own archive would take three times as long, for it copies the bytes again.
    """

    location: Location

    def write(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        layout = {key: (values.dtype.str, values.shape) for key, values in arrays.items()}
        header = np.frombuffer(f"{json.dumps(layout)}\n".encode(), np.uint8)
        parts: list[bytes | memoryview] = []
        for values in (header, *arrays.values()):
            parts += [values.ravel().view(np.uint8).data, bytes(-values.nbytes % _WORD)]
        checksum = 0
        for part in parts:
            checksum = zlib.crc32(part, checksum)
        self._file(name).write(b"".join([*parts, checksum.to_bytes(_WORD)]))

    def read(self, name: str) -> dict[str, np.ndarray]:
        """A file's arrays, which are read-only."""
        file = self._file(name)
        with reading(file):
            content = file.read()
        checksum = zlib.crc32(memoryview(content)[:-_WORD])
        if len(content) <= _WORD or content[-_WORD:] != checksum.to_bytes(_WORD):
            raise StorageError(f"{file} is damaged. Run the campaign again.")
        position = content.index(b"\n") + 1
        arrays = {}
        for key, (dtype, shape) in json.loads(content[:position]).items():
            position += -position % _WORD
            arrays[key] = np.ndarray(shape, dtype, content, position)
            position += arrays[key].nbytes
        return arrays

    def remove(self) -> None:
        self.location.remove_files(filter(is_scratch_file, self.location.names()))
        self.location.prune()

    def _file(self, name: str) -> Location:
        return self.location / f"{name}.arrays"
