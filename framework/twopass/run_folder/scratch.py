"""Files that a run's workers pass to each other, and that go when the run ends."""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from twopass.storage import Location, reading

SCRATCH = ".scratch"
is_scratch_file = re.compile(r"[\w-]+\.npz(\.partial-[0-9a-f]{8})?").fullmatch


@dataclass(frozen=True)
class Scratch:
    """A folder of named arrays. Each file is written in one step, and has checksums."""

    location: Location

    def write(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        content = io.BytesIO()
        # By position, since a strategy's name for an array need not suit a file.
        np.savez(content, np.array(list(arrays), dtype=str), *arrays.values())
        (self.location / f"{name}.npz").write(content.getvalue())

    def read(self, name: str) -> dict[str, np.ndarray]:
        file = self.location / f"{name}.npz"
        with reading(file), np.load(io.BytesIO(file.read()), allow_pickle=False) as stored:
            return {str(key): stored[f"arr_{i}"] for i, key in enumerate(stored["arr_0"], 1)}

    def remove(self) -> None:
        self.location.remove_files(filter(is_scratch_file, self.location.names()))
        self.location.prune()
