"""Commented recipes to start from."""

from importlib import resources

from twopass.errors import SettingsError, suggest

TEMPLATE_KINDS = ("french", "long", "wide", "fred", "crsp-compustat", "osap", "gkx", "jkp", "fnw")


def recipe_template(kind: str) -> str:
    """The text of a commented recipe, for one of `TEMPLATE_KINDS`."""
    if kind not in TEMPLATE_KINDS:
        raise SettingsError(f"There is no template {kind!r}. {suggest(kind, TEMPLATE_KINDS)}")
    folder = resources.files(__name__)
    parts = ("_head", kind, "_factors")
    return "\n".join((folder / f"{part}.toml").read_text("utf-8") for part in parts)
