"""A panel in a few lines."""

import numpy as np

from twopass.compute.memory import free_caches
from twopass.compute.runner import Runner
from twopass.engine.blocks import BlockedPanel, PanelLike
from twopass.engine.panel_check import check_panel
from twopass.engine.planning.splits import Model, variables_of
from twopass.panel.schema import complete_months, months_of
from twopass.sources import format_audit
from twopass.text import Text

_LABELS_SHOWN = 12


def describe_panel(panel: PanelLike) -> str:
    """Check every value of a panel or store, and describe it, with its import's audit if any.

    Examples:
        >>> print(describe_panel("panel.zarr"))  # doctest: +SKIP
    """
    blocks = BlockedPanel(panel)
    data = blocks.panel
    attrs = data.attrs
    variables = variables_of(Model(), data, "all")
    try:
        found = check_panel(blocks, [variables], Runner())
    finally:
        free_caches()
    months = months_of(data)
    known = complete_months(data)
    observed = found.coverage[variables].n_observed[: max(known, 1)]
    optional = [name for name in ("eligible", "market_cap", "risk_free") if name in data]
    facts = {
        "Title": attrs.get("title"),
        "Simulated": "yes" if attrs.get("simulated") else None,
        "Months": f"{known:,}, {months[0]} to {months[known - 1]}",
        "To forecast": str(months[-1]) if known < len(months) else None,
        "Assets": f"{data.sizes['asset']:,}, in blocks of {blocks.slices[0].stop}",
        "Observed a month": "{:,.0f} to {:,.0f}, median {:,.0f}".format(
            *np.percentile(observed, [0, 100, 50])
        ),
        **{
            kind.capitalize(): ", ".join(names) or "none" for kind, names in vars(variables).items()
        },
        "Categories": _categories(data["category"].attrs["labels"]) if "category" in data else None,
        "Also": ", ".join(optional),
        "Fingerprint": found.fingerprint,
        "Format": attrs.get("twopass_format"),
        "Caveat": attrs.get("caveat"),
    }
    lines = [f"{label + ':':<18}{value}" for label, value in facts.items() if value]
    return Text("\n".join([*lines, "", format_audit(data)]).rstrip())


def _categories(labels: list[str]) -> str:
    more = ", ..." if len(labels) > _LABELS_SHOWN else ""
    return f"{len(labels):,} ({', '.join(labels[:_LABELS_SHOWN])}{more})"
