"""From a recipe to a panel: read, align, screen, rank, and count what happens on the way."""

from typing import Any

import numpy as np
import xarray as xr

from twopass.errors import DataError, SettingsError
from twopass.panel.categories import encode
from twopass.panel.schema import conform
from twopass.progress import Advance, progress_bar
from twopass.sources.audit import checks, plausibility
from twopass.sources.audit import record as audit
from twopass.sources.audit.timing import check_timing
from twopass.sources.build.dense import lazy_cube
from twopass.sources.build.evaluate import Evaluator
from twopass.sources.build.listing import listed_cells, make_grid
from twopass.sources.build.panel_factors import audit_entry, form_portfolios, months_with_all
from twopass.sources.build.ranks import rank_in_place
from twopass.sources.build.reading import align_assets, read_sources
from twopass.sources.build.series import CommonSeries
from twopass.sources.files.dates import month_text
from twopass.sources.readers.identifiers import doubtful_identifiers
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import columns_of


def assemble(defined: Definitions, *, progress: bool = False) -> xr.Dataset:
    """The panel, lazy in its assets, with its audit among the attrs."""
    # A log of zero or a division by it gives a missing value, which the coverage counts.
    with np.errstate(all="ignore"):
        rows = read_sources(defined, progress)
        with progress_bar("Building", len(defined.characteristics) + 1, show=progress) as advance:
            return _Assembly(defined, rows).panel(advance)


class _Assembly:
    def __init__(self, defined: Definitions, rows: dict[str, Rows]) -> None:
        self.defined, self.recipe, self.rows = defined, defined.recipe, rows
        self.own = rows[defined.returns_column.source]
        self.notes = [f"No formula uses the source {n}." for n in defined.readers if n not in rows]
        for name in rows:
            self.notes += doubtful_identifiers(rows[name].labels, defined.readers[name].origin)
        self.labels = align_assets(defined, rows)
        self.sources = {name: audit.source_entry(defined, name, rows[name]) for name in rows}
        self.evaluator = Evaluator(defined, rows)
        self.return_months, self.cut_months = self._clean_returns()
        self.series = CommonSeries(defined, self.evaluator, self.return_months)
        self.start, self.end = self.series.start, self.series.end
        self.grid = self.evaluator.grid = make_grid(defined, self.own, self.start, self.end)
        self._start_in(self.start)

    def _start_in(self, month: int) -> None:
        self.start = self.series.start = month
        self.in_panel = (self.grid.months >= self.start) & (self.grid.months <= self.end + 1)
        self.is_past = self.in_panel & (self.grid.months <= self.end)

    def _count_within(self, months: np.ndarray) -> int:
        return int(((months >= self.start) & (months <= self.end)).sum())

    def _clean_returns(self) -> tuple[np.ndarray, np.ndarray]:
        """The month of each return, and of each that is cut. No characteristic sees a cut one."""
        column = self.defined.returns_column
        values = self.own.values[column]
        months = self.own.months + self.defined.readers[column.source].lead(column.name)
        present = np.isfinite(values)
        cut = np.zeros(len(values), bool)
        if isinstance(self.defined.returns, Column) or not present.any():
            checks.check_units(self.defined, column, values)
            if (bounds := self.recipe.returns.keep_between) is not None:
                cut = present & ((values < bounds[0]) | (values > bounds[1]))
                values[cut] = np.nan
        return months[present], months[cut]

    def _screen(self, listed: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The eligible cells, and those that each screen is the first to remove."""
        eligible, failed = listed.copy(), {}
        for name, formula in self.defined.screens.items():
            values = self.evaluator.predictor(formula, listed)
            if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
                raise SettingsError(f'screens.{name} must be a condition, such as "price >= 5".')
            failed[name] = eligible & (values != 1)
            eligible &= values == 1
        if not self._count(eligible):
            removed = "".join(f", and {n} removes {self._count(f):,}" for n, f in failed.items())
            raise DataError(
                f"No asset is ever eligible: {self._count(listed):,} asset-months follow a month "
                f"with a row{removed}."
            )
        return eligible, failed

    def _count(self, cells: np.ndarray) -> int:
        return int((cells & self.is_past).sum())

    def _add_panel_factors(self, returns: np.ndarray, eligible: np.ndarray) -> dict[str, Any]:
        """Join them to the other factors, start the panel once all exist, and describe them."""
        series, options = self.series, self.recipe.panel_factors
        portfolios = form_portfolios(self.defined, self.evaluator, returns, eligible)
        is_stated = self.recipe.start is not None
        start = months_with_all(portfolios, series.first, self.start, self.end, is_stated)
        if start > self.start:
            self.notes.append(
                f"The panel starts in {month_text(start)}, and not in {month_text(self.start)}, "
                "as too few assets can form its factors before."
            )
            self._start_in(start)
            returns[~self.is_past] = np.nan
        series.factors |= {name: portfolio.returns for name, portfolio in portfolios.items()}
        past = {name: series.in_past(series.factors[name]) for name in portfolios}
        self.notes += plausibility.wild_portfolios(past, start)
        return {name: audit_entry(p, options[name], series.past) for name, p in portfolios.items()}

    def _returns(self) -> np.ndarray:
        returns = self.evaluator.outcome(self.defined.returns)
        if not isinstance(self.defined.returns, Column):
            checks.check_units(self.defined, self.defined.returns, returns)
        checks.check_no_codes(self.defined, returns, self.grid, self.labels)
        returns[~self.is_past] = np.nan
        if not self.defined.excess:
            assert self.series.risk_free is not None
            returns -= self.evaluator.on_grid(self.series.risk_free)
        return returns

    def _characteristics(
        self, eligible: np.ndarray, recent: np.ndarray, advance: Advance
    ) -> tuple[dict[str, np.ndarray], dict[str, float], np.ndarray]:
        """The ranked values, each one's coverage, and the eligible cells that have them all."""
        layers, coverage, complete = {}, {}, eligible.copy()
        counted = eligible & self.is_past
        for name, formula in self.defined.characteristics.items():
            layers[name] = self.evaluator.predictor(formula, eligible)
            known = ~np.isnan(layers[name])
            coverage[name] = float((known & counted).sum() / counted.sum())
            if not coverage[name]:
                spans = "; ".join(
                    "{} covers {first} to {last}".format(
                        self.defined.readers[s].origin, **self.sources[s]
                    )
                    for s in dict.fromkeys(column.source for column in columns_of(formula))
                )
                raise DataError(
                    f"characteristics.{name} has no value for any eligible asset from "
                    f"{month_text(self.start)} to {month_text(self.end)} ({spans})."
                )
            complete &= known
            advance(0.5)
        among = {"eligible": eligible, "complete": complete, "all": recent}[self.recipe.ranks.among]
        for values in layers.values():
            rank_in_place(values, among & self.in_panel, self.grid, self.recipe.ranks)
            advance(0.5)
        return layers, coverage, complete

    def _category(self, eligible: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Each eligible cell's code, and the labels."""
        formula = self.defined.category
        assert formula is not None
        values = self.evaluator.predictor(formula, eligible)
        values[~(eligible & self.in_panel)] = np.nan
        if np.isnan(values).all():
            raise DataError(
                f"category, from {checks.describe(self.defined, formula)}, has no value for any "
                "eligible asset."
            )
        if texts := columns_of(formula)[0].codes:
            values = np.array([*texts, None], object)[np.nan_to_num(values, nan=-1).astype(int)]
        return encode(values)

    def _can_forecast(self, eligible: np.ndarray, layers: dict[str, np.ndarray]) -> bool:
        cells = eligible & self.in_panel & ~self.is_past
        lacking = self.series.lacking_after_end()
        if not cells.any():
            lacking.append("eligible assets")
        elif layers and all(np.isnan(values[cells]).all() for values in layers.values()):
            lacking.append("characteristics")
        if lacking:
            self.notes.append(
                f"There is no row to forecast: {month_text(self.end + 1)} lacks "
                f"{', '.join(lacking)}. Set an earlier end to get one."
            )
        return not lacking

    def _keep_assets(self, returns: np.ndarray, eligible: np.ndarray) -> tuple[np.ndarray, int]:
        """The assets that are ever eligible, and how many returns go with the others."""
        kept = np.zeros(len(self.labels), bool)
        numbers = self.grid.spread(np.arange(len(self.labels), dtype=np.int32))
        kept[numbers[eligible]] = True
        lost = int((~np.isnan(returns[~kept[numbers]])).sum())
        returns[~kept[numbers]] = np.nan
        return np.flatnonzero(kept), lost

    def _review(self, returns: np.ndarray, layers: dict[str, np.ndarray]) -> dict[str, Any]:
        """Note what looks wrong, and give the audit's entry on timing."""
        series, months = self.series, self.grid.months[~np.isnan(returns)]
        from_files = {name: series.factors[name] for name in self.defined.factors}
        timing, warnings = check_timing(
            self.defined, from_files, series.first, returns, self.grid, self.labels
        )
        self.notes += warnings
        self.notes += plausibility.months_without_returns(months, self.start, self.end)
        if series.risk_free is not None:
            self.notes += plausibility.high_rate(series.in_past(series.risk_free))
        self.notes += plausibility.factors_like_rates(
            {n: series.in_past(f) for n, f in from_files.items()}
        )
        self.notes += plausibility.signs_of_look_ahead(layers, returns)
        return timing

    def panel(self, advance: Advance) -> xr.Dataset:
        defined, grid, record = self.defined, self.grid, dict[str, Any]()
        listed, recent = listed_cells(defined, self.own, grid)
        eligible, failed = self._screen(listed)
        returns = self._returns()
        if np.isnan(returns[eligible]).all():
            raise DataError(
                f"No eligible asset has a return in {checks.describe(defined, defined.returns)}. "
                "An asset needs a row in the month before: is the table monthly?"
            )
        if defined.panel_factors:
            record["panel_factors"] = self._add_panel_factors(returns, eligible)
        by_asset, attrs = {"returns": returns, "eligible": eligible}, {}
        if defined.market_cap is not None:
            cap = self.evaluator.predictor(defined.market_cap, eligible)
            by_asset["market_cap"] = np.where(listed, cap, np.nan)
            checks.check_market_cap(defined, cap[eligible])
        if defined.category is not None:
            by_asset["category"], categories = self._category(eligible)
            attrs["category"] = {"labels": categories}
            known = ~np.isnan(by_asset["category"][eligible & self.is_past])
            record["category"] = {"labels": len(categories), "coverage": float(known.mean())}
        advance(1)
        layers, coverage, complete = self._characteristics(eligible, recent, advance)
        awaits = self._can_forecast(eligible, layers)
        assets, lost = self._keep_assets(
            returns, eligible & (self.in_panel if awaits else self.is_past)
        )
        record["timing"] = self._review(returns, layers)
        observed = complete & ~np.isnan(returns)
        if not observed.any():
            self.notes.append("No eligible asset has a return and every characteristic at once.")

        dropped = {
            "outside the panel's months": len(self.return_months)
            - self._count_within(self.return_months),
            audit.CUT_BY_SIZE: self._count_within(self.cut_months),
            "of assets that are never eligible": lost,
        }
        record |= {
            "start": month_text(self.start),
            "end": month_text(self.end),
            "forecast_month": month_text(self.end + 1) if awaits else None,
            "assets": len(assets),
            "assets_never_eligible": len(self.labels) - len(assets),
            "sources": self.sources,
            "returns": audit.returns_entry(returns, grid, self.labels, dropped),
            "screens": {
                "listed": self._count(listed),
                "failed": {name: self._count(cells) for name, cells in failed.items()},
                "eligible": self._count(eligible),
            },
            "assets_a_month": {
                "eligible": audit.monthly_counts(grid, eligible, self.start, self.end),
                "observed": audit.monthly_counts(grid, observed, self.start, self.end),
            },
            "coverage": coverage,
            "ranks": self.recipe.ranks.model_dump(),
            "notes": self.notes,
        }
        panel = self._dataset(by_asset, layers, assets, self.end - self.start + 1 + awaits)
        for name, own in attrs.items():
            panel[name].attrs = own
        return conform(panel.assign_attrs(audit.attributes(self.recipe, record)))

    def _dataset(
        self,
        by_asset: dict[str, np.ndarray],
        layers: dict[str, np.ndarray],
        assets: np.ndarray,
        n_months: int,
    ) -> xr.Dataset:
        variables = self.series.variables(n_months)
        for name, values in by_asset.items():
            cube = lazy_cube([values], self.grid, assets, self.start, n_months)
            variables[name] = ("time", "asset"), cube[:, :, 0]
        if layers:
            cube = lazy_cube(list(layers.values()), self.grid, assets, self.start, n_months)
            variables["characteristics"] = ("time", "asset", "characteristic"), cube
        coords = {
            "time": np.arange(self.start, self.start + n_months).astype("M8[M]").astype("M8[ns]"),
            "asset": np.array(self.labels, object)[assets],
            "factor": list(self.series.factors),
            "instrument": list(self.series.instruments),
            "characteristic": list(layers),
        }
        return xr.Dataset(variables, coords)
