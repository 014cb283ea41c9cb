"""Commented recipes, and a campaign, to start from."""

from importlib import resources

from twopass.errors import SettingsError, suggest

# These need no published factors or instruments, which the others share.
_COMPLETE_FILES = ("prices", "prices-index-accounts", "campaign")
_WITH_SHARED_FACTORS = (
    "french",
    "long",
    "wide",
    "fred",
    "crsp-compustat",
    "osap",
    "gkx",
    "jkp",
    "fnw",
)
TEMPLATE_KINDS = _WITH_SHARED_FACTORS + _COMPLETE_FILES


def recipe_template(kind: str) -> str:
    """Return the text of a commented recipe or campaign, to save as a TOML file and adapt.

    Args:
        kind: "prices" for daily prices; "prices-index-accounts" for those with an index's members
            and filed accounts; "french", "long", "wide", "fred", "crsp-compustat", "osap", "gkx",
            "jkp" or "fnw" for those files; or "campaign".

    Examples:
        >>> 'kind = "prices"' in recipe_template("prices")
        True
    """
    if kind not in TEMPLATE_KINDS:
        raise SettingsError(f"There is no template {kind!r}. {suggest(kind, TEMPLATE_KINDS)}")
    folder = resources.files(__name__)
    parts = (kind,) if kind in _COMPLETE_FILES else ("_head", kind, "_factors")
    return "\n".join((folder / f"{part}.toml").read_text("utf-8") for part in parts)
