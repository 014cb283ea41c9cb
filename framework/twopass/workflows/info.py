"""A panel in a few lines."""

import numpy as np
import xarray as xr

from twopass.compute.memory import free_caches
from twopass.compute.runner import Runner
from twopass.engine.blocks import BlockedPanel, PanelLike
from twopass.engine.panel_check import check_panel
from twopass.engine.planning.splits import Model, variables_of
from twopass.panel.schema import TRADING_VARIABLES, complete_months, months_of
from twopass.sources import format_audit
from twopass.sources.wording import first_few
from twopass.text import Text

_LABELS_SHOWN = 12
_NAMES_SHOWN = 20


def describe_panel(panel: PanelLike) -> str:
    """Check every value of a panel or store, and describe it, with its import's audit if any.

    Examples:
        >>> print(describe_panel("panel.zarr"))  # doctest: +SKIP
    """
    blocks = BlockedPanel(panel)
    data = blocks.panel
    variables = variables_of(Model(), data, "all")
    try:
        found = check_panel(blocks, [variables], Runner())
    finally:
        free_caches()
    known = complete_months(data)
    observed = found.coverage[variables].n_observed[: max(known, 1)]
    least, most, median = np.percentile(observed, [0, 100, 50])
    a_month = {"min": least, "max": most, "median": median}
    return _description(data, known, blocks.slices[0].stop, a_month, found.fingerprint)


def describe_import(panel: xr.Dataset) -> str:
    """Describe the panel that `import_panel` has just checked and written, without reading it.

    Only the fingerprint would need the values, and is left out.
    """
    audit = panel.attrs["audit"]
    known = panel.sizes["time"] - 1 if audit["forecast_month"] else panel.sizes["time"]
    chunk_size = panel["returns"].chunksizes["asset"][0]
    return _description(panel, known, chunk_size, audit["assets_a_month"]["observed"], None)


def _description(
    data: xr.Dataset,
    known: int,
    chunk_size: int,
    observed: dict[str, float],
    fingerprint: str | None,
) -> str:
    """Return the lines on a panel with `known` past months, and `observed` assets a month."""
    attrs = data.attrs
    months = months_of(data)
    variables = variables_of(Model(), data, "all")
    optional = ("eligible", "market_cap", *TRADING_VARIABLES, "risk_free")
    facts = {
        "Title": attrs.get("title"),
        "Simulated": "yes" if attrs.get("simulated") else None,
        "Months": f"{known:,}, {months[0]} to {months[known - 1]}",
        "To forecast": str(months[-1]) if known < len(months) else None,
        "Assets": f"{data.sizes['asset']:,}, in blocks of {chunk_size}",
        "Observed a month": "{min:,.0f} to {max:,.0f}, median {median:,.0f}".format(**observed),
        **{
            kind.capitalize(): first_few(names, _NAMES_SHOWN, ", ") or "none"
            for kind, names in vars(variables).items()
        },
        "Categories": _categories(data["category"].attrs["labels"]) if "category" in data else None,
        "Also": ", ".join(name for name in optional if name in data),
        "Fingerprint": fingerprint,
        "Format": attrs.get("twopass_format"),
        "Caveat": attrs.get("caveat"),
    }
    lines = [f"{label + ':':<18}{value}" for label, value in facts.items() if value]
    return Text("\n".join([*lines, "", format_audit(data)]).rstrip())


def _categories(labels: list[str]) -> str:
    more = ", ..." if len(labels) > _LABELS_SHOWN else ""
    return f"{len(labels):,} ({', '.join(labels[:_LABELS_SHOWN])}{more})"
