"""What twopass knows of the global variables that an author's code can reach."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Namespace:
    """The global variables of one of the author's modules, scripts or notebooks.

    Attributes:
        values: The variables themselves, by name.
        source: The module's source, or None for a script or a notebook.
        used: The names that the code certainly uses.
        maybe_used: The names that it might use. They are sent too, if they can be copied.
        rebuilt_by: The statement that makes each variable that cannot be copied, by name.
    """

    values: dict[str, Any]
    source: bytes | None
    used: set[str] = field(default_factory=set)
    maybe_used: set[str] = field(default_factory=set)
    rebuilt_by: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return str(self.values.get("__name__"))

    def variable_names(self) -> list[str]:
        """Return the names of all variables but Python's own, such as `__file__`."""
        return sorted(name for name in self.values if not name.startswith("__"))
