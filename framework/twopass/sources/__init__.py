"""This package turns the files that researchers have into a correctly timed panel.

`importer`, `frames` and `forecasts` are the ways in. Each of the folders imports only those that
follow it here: `build`, `audit`, `recipe`, `readers` and `files`.
"""

from twopass.sources.audit.text import format_audit
from twopass.sources.files.dialect import Dialect
from twopass.sources.frames import panel_from_frames
from twopass.sources.importer import import_panel
from twopass.sources.recipe.templates import TEMPLATE_KINDS, recipe_template

__all__ = [
    "TEMPLATE_KINDS",
    "Dialect",
    "format_audit",
    "import_panel",
    "panel_from_frames",
    "recipe_template",
]
