"""An import's audit as plain text. Stores of earlier releases lack some of its entries."""

from collections.abc import Iterator, Sequence
from typing import Any

import xarray as xr

from twopass.redaction import redacted
from twopass.sources.audit.record import HIGH_RETURN, LOW_RETURN
from twopass.sources.readers.source import SPAN_DATES
from twopass.sources.wording import counted, first_few

_MOST_LISTED = 10
_MOST_NAMES = 20
# Details stand below the text of a line that `_count` made.
_INDENT = " " * 16


def format_audit(panel: xr.Dataset) -> str:
    """Return the audit of the import that made `panel` as plain text, or "" if it has none."""
    audit = panel.attrs.get("audit")
    if not isinstance(audit, dict) or "sources" not in audit:
        return ""
    return redacted("\n".join(_lines(audit)))  # release 1.1 stored URLs with their keys


def _count(number: int, what: str) -> str:
    return f"  {number:>12,}  {what}"


def _names(names: Sequence[str]) -> str:
    return first_few(names, _MOST_NAMES, ", ")


def _lines(audit: dict[str, Any]) -> Iterator[str]:
    awaiting = f", and {audit['forecast_month']} to forecast" if audit["forecast_month"] else ""
    yield f"Imported {audit['assets']:,} assets, {audit['start']} to {audit['end']}{awaiting}."
    for name, source in audit["sources"].items():
        yield ""
        yield from _source_lines(name, source)
    yield from _returns_lines(audit["returns"])
    yield from _asset_lines(audit)
    if "columns" in audit:
        yield from _column_lines(audit["columns"])
    if audit["coverage"]:
        yield from _coverage_lines(audit["coverage"], audit["ranks"])
    if "filled" in audit:
        yield from _filled_lines(audit["filled"], audit["ranks"]["min_known"])
    if "category" in audit:
        yield "\nCategory"
        yield _count(audit["category"]["labels"], "labels")
        yield f"  {audit['category']['coverage']:>12.1%}  of eligible asset-months have one"
    if "trading" in audit:
        yield from _trading_lines(audit["trading"])
    if "panel_factors" in audit:
        yield "\nFactors from the panel itself"
        yield from (_panel_factor_line(*item) for item in audit["panel_factors"].items())
    if "timing" in audit:
        yield from _timing_lines(audit["timing"])
    yield from (f"\n{note}" for note in audit["notes"])


def _returns_lines(returns: dict[str, Any]) -> Iterator[str]:
    yield "\nExcess returns"
    yield from (_count(n, f"dropped: {rule}") for rule, n in returns["dropped"].items())
    yield _count(returns["stored"], "stored")
    yield _count(returns["very_high"], f"of them above {HIGH_RETURN:+.0%}")
    yield _count(returns["very_low"], f"of them below {LOW_RETURN:+.0%}")
    for end in ("lowest", "highest"):
        if end in returns:
            extreme = returns[end]
            place = f"{extreme['asset']} in {extreme['month']}"
            yield f"  {extreme['value']:>+12.1%}  the {end}: {place}"


def _asset_lines(audit: dict[str, Any]) -> Iterator[str]:
    screens = audit["screens"]
    yield "\nAsset-months"
    yield _count(screens["listed"], "listed")
    yield from (_count(n, f"fail the screen {name}") for name, n in screens["failed"].items())
    yield _count(screens["eligible"], "eligible")
    if audit["assets_never_eligible"]:
        yield f"  Assets left out as never eligible: {audit['assets_never_eligible']:,}"
    yield "\nAssets a month"
    for name, what in (("eligible", "eligible"), ("observed", "with a return and all values")):
        counts = audit["assets_a_month"][name]
        yield f"  {counts['min']:,} to {counts['max']:,} (median {counts['median']:,}) {what}"


def _coverage_lines(coverage: dict[str, float], ranks: dict[str, str]) -> Iterator[str]:
    if ranks["scale"] == "none":
        how = "not ranked"
    else:
        how = f"ranks {ranks['scale']}, among {ranks['among']}"
    yield f"\nCoverage of eligible asset-months ({how})"
    shown = list(coverage)
    if len(coverage) > _MOST_NAMES:
        shown = sorted(coverage, key=lambda name: coverage[name])[:_MOST_LISTED]
    yield from (f"  {coverage[name]:>12.1%}  {name}" for name in shown)
    if others := [share for name, share in coverage.items() if name not in shown]:
        yield (
            f"  {min(others):>12.1%}  or more: the other {len(others):,}, which are in "
            "panel.attrs['audit']['coverage']"
        )


def _trading_lines(trading: dict[str, dict[str, float]]) -> Iterator[str]:
    yield "\nCoverage of eligible asset-months, for trading (not ranked or filled)"
    for name, entry in trading.items():
        median = format(entry["median"], ".3%" if name == "cost" else ",.0f")
        yield f"  {entry['coverage']:>12.1%}  {name}, with a median of {median}"


def _column_lines(columns: dict[str, Any]) -> Iterator[str]:
    yield "\nColumns that the patterns match"
    yield _count(len(columns["taken"]), f"taken: {_names(columns['taken'])}")
    for reason, names in columns["passed_over"].items():
        yield _count(len(names), f"passed over, as {reason}: {_names(names)}")
    if columns["passed_over"]:
        yield f"{_INDENT}A name alone can rule one out. To use it, list it in characteristics."
    if max(map(len, [columns["taken"], *columns["passed_over"].values()])) > _MOST_NAMES:
        yield f"{_INDENT}All are in panel.attrs['audit']['columns']."


def _filled_lines(filled: dict[str, int], min_known: int) -> Iterator[str]:
    yield "\nGaps filled with the middle rank"
    yield _count(filled["values"], f"values, in {counted(filled['asset_months'], 'asset-month')}")
    if filled["too_few_known"]:
        what = f"asset-months left unfilled, with fewer than {counted(min_known, 'known value')}"
        yield _count(filled["too_few_known"], what)


def _source_lines(name: str, source: dict[str, Any]) -> Iterator[str]:
    span = ", {first} to {last}".format(**source) if source["first"] else ""
    yield f"Source {name}: {source['origin']}{span}"
    if "files" in source:
        yield from _file_lines(source["files"])
    for role, names in source.get("columns", {}).items():
        what = "Columns passed over" if role == "passed over" else f"Read as {role}"
        yield f"  {what}: {_names(names)}"
    yield _count(source["rows_read"], "rows read")
    yield from (_count(n, f"dropped: {rule}") for rule, n in source["dropped"].items())
    if source["dropped"]:
        yield _count(source["rows_kept"], "rows kept")
    if source["unmatched"]:
        unit = "rows" if source["kind"] in SPAN_DATES else "asset-months"
        yield _count(source["unmatched"], f"{unit} unused: their assets have no returns")
    for lag in sorted(set(source["lags"].values())):
        meaning = "" if lag else " (lagged already in the file)"
        columns = [column for column, its_lag in source["lags"].items() if its_lag == lag]
        yield f"  Lag {lag}{meaning}: {_names(columns)}"
    rules = source.get("monthly", {})
    for rule in dict.fromkeys(rules.values()):
        columns = [column for column, its_rule in rules.items() if its_rule == rule]
        yield f"  Made monthly by {rule}: {_names(columns)}"
    if shift := source.get("shift"):
        direction = "later" if shift > 0 else "earlier"
        yield f"  Moved {counted(abs(shift), 'month')} {direction}, as the recipe asks"
    if source["percent"]:
        yield f"  Read as percent: {_names(source['percent'])}"
    yield from (f"  {note}" for note in source["notes"])
    yield from _suspect_lines(name, source.get("suspect_prices", {"count": 0}))


def _file_lines(files: dict[str, Any]) -> Iterator[str]:
    yield _count(files["read"], "files read")
    for kind, what in (("empty", "files without prices"), ("ignored", "other files passed over")):
        if files[kind]:
            yield _count(len(files[kind]), f"{what}: {first_few(files[kind], _MOST_LISTED)}")
    if faults := files["unreadable"]:
        yield _count(len(faults), "files left out as unreadable:")
        yield from (f"{_INDENT}{fault}" for fault in list(faults.values())[:_MOST_LISTED])
        if others := list(faults)[_MOST_LISTED:]:
            yield f"{_INDENT}Also {first_few(others, 10 * _MOST_LISTED)}."


def _suspect_lines(source: str, suspects: dict[str, Any]) -> Iterator[str]:
    if not suspects["count"]:
        return
    yield _count(suspects["count"], "suspect prices, all of them kept. The largest moves:")
    for move in suspects["largest"][:_MOST_LISTED]:
        yield _INDENT + "{asset} on {day}: {before:.6g} to {price:.6g}, {reason}".format(**move)
    if suspects["count"] > _MOST_LISTED:
        place = f"panel.attrs['audit']['sources'][{source!r}]['suspect_prices']"
        yield f"{_INDENT}More are in {place}."


def _panel_factor_line(name: str, factor: dict[str, Any]) -> str:
    if factor["sort"] is None:
        what = "all eligible assets"
        where = "assets"
    else:
        short = "low" if factor["long"] == "high" else "high"
        what = f"{factor['long']} less {short} {factor['sort']}, {factor['share']:.0%} each"
        where = "assets a side"
    weights = (
        "equal weights" if factor["weights"] == "equal" else f"weighted by {factor['weights']}"
    )
    return (
        f"  {name}: {what}, {weights}; {where} at least {factor['fewest']:,}, median "
        f"{factor['median']:,}; returns from {factor['lowest']:+.1%} to {factor['highest']:+.1%}"
    )


def _timing_lines(timing: dict[str, Any]) -> Iterator[str]:
    if timing["market"] is None:
        yield "\nTiming: not checked, as no factor comes from another file than the returns."
    else:
        yield f"\nTiming: the correlation of the assets' mean return with {timing['market']}"
        for month in ("previous", "own", "next"):
            yield f"  {timing[month]:>12.2f}  of {'its' if month == 'own' else 'the'} {month} month"
