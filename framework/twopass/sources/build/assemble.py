"""From a recipe to a panel: read, align, screen, rank, and count what happens on the way."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from twopass.errors import DataError, SettingsError
from twopass.panel.categories import encode
from twopass.panel.schema import conform
from twopass.panel.store import chunk_size_for
from twopass.progress import Advance, progress_bar
from twopass.sources.audit import checks, plausibility
from twopass.sources.audit import record as audit
from twopass.sources.audit.timing import check_timing
from twopass.sources.build.characteristics import Characteristics
from twopass.sources.build.dense import lazy_cube
from twopass.sources.build.evaluate import Evaluator
from twopass.sources.build.listing import Listing, listed_cells, make_grid, tradable_cells
from twopass.sources.build.panel_factors import audit_entry, first_month_with_all, form_portfolios
from twopass.sources.build.ranks import RankedValues
from twopass.sources.build.reading import align_assets, read_sources
from twopass.sources.build.series import CommonSeries
from twopass.sources.build.unfit_columns import reason_by_values
from twopass.sources.files.dates import month_text
from twopass.sources.readers.identifiers import notes_on_identifiers
from twopass.sources.readers.rows import Column, Rows
from twopass.sources.recipe.definitions import Definitions
from twopass.sources.recipe.formulas import Formula, columns_of
from twopass.sources.recipe.patterns import TEXT


def assemble(definitions: Definitions, *, progress: bool = False) -> xr.Dataset:
    """Read the sources and return their panel, lazy in its assets, with its audit in the attrs."""
    # A log of zero or a division by it gives a missing value, which the coverage counts.
    with np.errstate(all="ignore"):
        rows = read_sources(definitions, progress)
        with progress_bar(
            "Building", len(definitions.characteristics) + 1, show=progress
        ) as advance:
            return _Assembly(definitions, rows).panel(advance)


@dataclass(frozen=True)
class _Screened:
    """The `eligible` cells, and by screen the cells that it is the first to remove."""

    eligible: np.ndarray
    failed: dict[str, np.ndarray]


class _Assembly:
    """The state of one import, between the reading of its rows and the finished panel.

    Values and masks are flat arrays on `grid`. The panel has returns from the month `start` to
    `end`, and then one more month, to be forecast. `in_panel` marks the cells of all those
    months, and `is_past` those up to `end`.
    """

    def __init__(self, definitions: Definitions, rows: dict[str, Rows]) -> None:
        self.definitions = definitions
        self.recipe = definitions.recipe
        self.return_rows = rows[definitions.returns_column.source]
        self.notes = [
            f"No formula uses the source {name}."
            for name in definitions.readers
            if name not in rows
        ]
        for name in rows:
            self.notes += notes_on_identifiers(rows[name].labels, definitions.readers[name].origin)
        self.labels = align_assets(definitions, rows)
        self.sources = {name: audit.source_entry(definitions, name, rows[name]) for name in rows}
        self.evaluator = Evaluator(definitions, rows)
        self.return_months, self.cut_months = self._clean_returns()
        self.series = CommonSeries(definitions, self.evaluator, self.return_months)
        self.end = self.series.end
        self.grid = make_grid(definitions, self.return_rows, self.series.start, self.end)
        self.evaluator.grid = self.grid
        self._start_in(self.series.start)

    def panel(self, advance: Advance) -> xr.Dataset:
        """Work out every variable, and return the panel with its audit. Call this only once."""
        definitions = self.definitions
        record: dict[str, Any] = {}
        listing = listed_cells(definitions, self.return_rows, self.grid)
        screened = self._screen(listing.listed)
        eligible = screened.eligible
        returns = self._excess_returns()
        if np.isnan(returns[eligible]).all():
            raise DataError(
                f"No eligible asset has a return in {definitions.describe(definitions.returns)}. "
                "An asset needs a row in the month before: is the table monthly?"
            )
        if definitions.panel_factors:
            record["panel_factors"] = self._add_panel_factors(returns, eligible)
        by_asset = {"returns": returns, "eligible": eligible}
        if definitions.market_cap is not None:
            market_cap = self.evaluator.predictor(definitions.market_cap, eligible)
            by_asset["market_cap"] = np.where(listing.listed, market_cap, np.nan)
            checks.check_market_cap(definitions, market_cap[eligible])
        if definitions.category is not None:
            by_asset["category"], categories = self._category(definitions.category, eligible)
            known = ~np.isnan(by_asset["category"][eligible & self.is_past])
            record["category"] = {"labels": len(categories), "coverage": float(known.mean())}
        if definitions.trading:
            trading = self._trading_variables(eligible)
            by_asset |= trading
            record["trading"] = audit.trading_entry(trading, eligible & self.is_past)
        advance(1)
        characteristics = self._characteristics(eligible, listing, returns, advance)

        lacking = self._lacking_for_a_forecast(eligible, characteristics.ranked)
        if lacking:
            self.notes.append(
                f"There is no row to forecast: {month_text(self.end + 1)} lacks "
                f"{', '.join(lacking)}. Set an earlier end to get one."
            )
        last_month = self.end if lacking else self.end + 1
        is_kept = self._ever_eligible(eligible, last_month)
        left_out = ~self.grid.spread(is_kept)
        dropped = {
            "outside the panel's months": len(self.return_months)
            - self._count_months(self.return_months),
            audit.CUT_BY_SIZE: self._count_months(self.cut_months),
            "of assets that are never eligible": int((~np.isnan(returns[left_out])).sum()),
        }
        returns[left_out] = np.nan
        assets = np.flatnonzero(is_kept)

        record["timing"] = self._check_timing(returns)
        self._note_implausible_values(returns, characteristics.ranked)
        if definitions.selection.taken:
            record["columns"] = audit.columns_entry(definitions.selection)
        if self.recipe.ranks.fill == "middle":
            in_months = self.in_panel & (self.grid.months <= last_month)
            self.notes += characteristics.notes_on_empty_months(in_months)
            record["filled"] = characteristics.fill_gaps(in_months)
        observed = characteristics.complete & ~np.isnan(returns)
        if not observed.any():
            self.notes.append("No eligible asset has a return and every characteristic at once.")
        record |= {
            "start": month_text(self.start),
            "end": month_text(self.end),
            "forecast_month": None if lacking else month_text(last_month),
            "assets": len(assets),
            "assets_never_eligible": len(self.labels) - len(assets),
            "sources": self.sources,
            "returns": audit.returns_entry(returns, self.grid, self.labels, dropped),
            "screens": {
                "listed": self._count_cells(listing.listed),
                "failed": {
                    name: self._count_cells(cells) for name, cells in screened.failed.items()
                },
                "eligible": self._count_cells(eligible),
            },
            "assets_a_month": {
                "eligible": audit.monthly_counts(self.grid, eligible, self.start, self.end),
                "observed": audit.monthly_counts(self.grid, observed, self.start, self.end),
            },
            "coverage": characteristics.coverage,
            "ranks": self.recipe.ranks.model_dump(),
            "notes": self.notes,
        }
        panel = self._dataset(by_asset, characteristics.ranked, assets, last_month)
        if definitions.category is not None:
            panel["category"].attrs = {"labels": categories}
        return conform(panel.assign_attrs(audit.attributes(self.recipe, record)))

    def _start_in(self, month: int) -> None:
        self.start = month
        self.series.start = month
        self.in_panel = (self.grid.months >= self.start) & (self.grid.months <= self.end + 1)
        self.is_past = self.in_panel & (self.grid.months <= self.end)

    def _count_months(self, months: np.ndarray) -> int:
        """Count those of `months` that lie from `start` to `end`."""
        return int(((months >= self.start) & (months <= self.end)).sum())

    def _count_cells(self, cells: np.ndarray) -> int:
        """Count the marked cells that lie from `start` to `end`."""
        return int((cells & self.is_past).sum())

    def _clean_returns(self) -> tuple[np.ndarray, np.ndarray]:
        """Cut the returns outside `keep_between` from their rows, so no characteristic sees them.

        The result is the month of each return that was read, and of each that was cut.
        """
        column = self.definitions.returns_column
        values = self.return_rows.values[column]
        months = self.return_rows.months + self.definitions.readers[column.source].lead(column.name)
        present = np.isfinite(values)
        cut = np.zeros(len(values), bool)
        if isinstance(self.definitions.returns, Column) or not present.any():
            checks.check_units(self.definitions, column, values)
            if self.recipe.returns.keep_between is not None:
                lowest, highest = self.recipe.returns.keep_between
                cut = present & ((values < lowest) | (values > highest))
                values[cut] = np.nan
        return months[present], months[cut]

    def _screen(self, listed: np.ndarray) -> _Screened:
        """Apply the recipe's screens in order. An unknown value fails its screen."""
        eligible = listed.copy()
        failed = {}
        for name, formula in self.definitions.screens.items():
            values = self.evaluator.predictor(formula, listed)
            if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
                raise SettingsError(f'screens.{name} must be a condition, such as "price >= 5".')
            failed[name] = eligible & (values != 1)
            eligible &= values == 1
        if not self._count_cells(eligible):
            removed = "".join(
                f", and {name} removes {self._count_cells(cells):,}"
                for name, cells in failed.items()
            )
            raise DataError(
                f"No asset is ever eligible: {self._count_cells(listed):,} asset-months follow a "
                f"month with a row{removed}."
            )
        return _Screened(eligible, failed)

    def _excess_returns(self) -> np.ndarray:
        returns = self.evaluator.outcome(self.definitions.returns)
        if not isinstance(self.definitions.returns, Column):
            checks.check_units(self.definitions, self.definitions.returns, returns)
        checks.check_no_codes(self.definitions, returns, self.grid, self.labels)
        returns[~self.is_past] = np.nan
        if not self.definitions.excess:
            assert self.series.risk_free is not None
            returns -= self.evaluator.on_grid(self.series.risk_free)
        return returns

    def _add_panel_factors(self, returns: np.ndarray, eligible: np.ndarray) -> dict[str, Any]:
        """Form the panel factors, start the panel once all exist, and return their audit entry."""
        series = self.series
        portfolios = form_portfolios(self.definitions, self.evaluator, returns, eligible)
        is_stated = self.recipe.start is not None
        start = first_month_with_all(portfolios, series.first, self.start, self.end, is_stated)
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
        return {
            name: audit_entry(portfolio, self.recipe.panel_factors[name], series.past)
            for name, portfolio in portfolios.items()
        }

    def _category(self, formula: Formula, eligible: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Return the code of each eligible cell's category, and the labels of the codes."""
        values = self.evaluator.predictor(formula, eligible)
        values[~(eligible & self.in_panel)] = np.nan
        if np.isnan(values).all():
            raise DataError(
                f"category, from {self.definitions.describe(formula)}, has no value for any "
                "eligible asset."
            )
        if texts := columns_of(formula)[0].codes:
            # A missing value takes the last place, which holds None.
            values = np.array([*texts, None], object)[np.nan_to_num(values, nan=-1).astype(int)]
        return encode(values)

    def _trading_variables(self, eligible: np.ndarray) -> dict[str, np.ndarray]:
        """Return the recipe's `cost` and `daily_volume`, also of assets that are not eligible."""
        tradable = tradable_cells(self.definitions, self.return_rows, self.grid) & self.in_panel
        variables = {}
        for name, formula in self.definitions.trading.items():
            values = np.where(tradable, self.evaluator.predictor(formula, eligible), np.nan)
            if np.isnan(values[eligible & self.is_past]).all():
                raise checks.never_known(name, formula, self.sources, self.start, self.end)
            checks.check_trading_variable(self.definitions, name, values, self.grid, self.labels)
            variables[name] = values
        return variables

    def _characteristics(
        self, eligible: np.ndarray, listing: Listing, returns: np.ndarray, advance: Advance
    ) -> Characteristics:
        """Work out each characteristic, and rank it within each month."""
        selection = self.definitions.selection
        characteristics = Characteristics(self.grid, self.recipe.ranks, eligible, self.is_past)
        counted = eligible & self.is_past
        for name, formula in self.definitions.characteristics.items():
            values = self.evaluator.predictor(formula, eligible)
            known = counted & ~np.isnan(values)
            if name in selection.taken and (reason := self._unfit(name, values, known, returns)):
                selection.pass_over(name, reason)
            elif known.any():
                characteristics.add(name, values)
            else:
                key = f"characteristics.{name}"
                raise checks.never_known(key, formula, self.sources, self.start, self.end)
            advance(0.5)
        selection.refuse_if_empty()
        for column in selection.passed_over.keys() & self.definitions.only_matched:
            del self.sources[column.source]["lags"][column.name]
        choices = {
            "eligible": eligible,
            "complete": characteristics.complete,
            "all": listing.recent,
        }
        characteristics.rank(choices[self.recipe.ranks.among] & self.in_panel, advance)
        return characteristics

    def _unfit(
        self, name: str, values: np.ndarray, known: np.ndarray, returns: np.ndarray
    ) -> str | None:
        """Return why a column that a pattern took is no characteristic, or None if it is one."""
        column = self.definitions.selection.taken[name]
        if column.name in self.definitions.readers[column.source].ledger.text_columns:
            return TEXT
        lag = self.definitions.lags[column]
        return reason_by_values(values, known, returns, self.grid, lag)

    def _lacking_for_a_forecast(
        self, eligible: np.ndarray, characteristics: dict[str, RankedValues]
    ) -> list[str]:
        """List what the month after `end` would need for it to be forecast."""
        cells = eligible & self.in_panel & ~self.is_past
        lacking = self.series.lacking_after_end()
        if not cells.any():
            lacking.append("eligible assets")
        elif characteristics and all(
            np.isnan(values[cells]).all() for values in characteristics.values()
        ):
            lacking.append("characteristics")
        return lacking

    def _ever_eligible(self, eligible: np.ndarray, last_month: int) -> np.ndarray:
        """Mark the assets that are eligible in some month from `start` to `last_month`."""
        cells = eligible & self.in_panel & (self.grid.months <= last_month)
        asset_of_cell = self.grid.spread(np.arange(len(self.labels), dtype=np.int32))
        found = np.zeros(len(self.labels), bool)
        found[asset_of_cell[cells]] = True
        return found

    def _check_timing(self, returns: np.ndarray) -> dict[str, Any]:
        """Note any returns that seem misdated, and return the audit's entry on timing."""
        factors = {name: self.series.factors[name] for name in self.definitions.factors}
        entry, warnings = check_timing(
            self.definitions, factors, self.series.first, returns, self.grid, self.labels
        )
        self.notes += warnings
        return entry

    def _note_implausible_values(
        self, returns: np.ndarray, characteristics: dict[str, RankedValues]
    ) -> None:
        series = self.series
        months = self.grid.months[~np.isnan(returns)]
        self.notes += plausibility.months_without_returns(months, self.start, self.end)
        if series.risk_free is not None:
            self.notes += plausibility.high_rate(series.in_past(series.risk_free))
        factors = {name: series.in_past(series.factors[name]) for name in self.definitions.factors}
        self.notes += plausibility.factors_like_rates(factors)
        self.notes += plausibility.signs_of_look_ahead(characteristics, returns)

    def _dataset(
        self,
        by_asset: dict[str, np.ndarray],
        characteristics: dict[str, RankedValues],
        assets: np.ndarray,
        last_month: int,
    ) -> xr.Dataset:
        """Lay the values of the chosen `assets` out by time and asset, lazily."""
        n_months = last_month - self.start + 1
        variables = self.series.variables(n_months)
        chunk_size = chunk_size_for(n_months, len(by_asset) + len(characteristics))
        for name, values in by_asset.items():
            cube = lazy_cube([values], self.grid, assets, self.start, n_months, chunk_size)
            variables[name] = ("time", "asset"), cube[:, :, 0]
        if characteristics:
            cube = lazy_cube(
                list(characteristics.values()), self.grid, assets, self.start, n_months, chunk_size
            )
            variables["characteristics"] = ("time", "asset", "characteristic"), cube
        coords = {
            "time": np.arange(self.start, last_month + 1).astype("M8[M]").astype("M8[ns]"),
            "asset": np.array(self.labels, object)[assets],
            "factor": list(self.series.factors),
            "instrument": list(self.series.instruments),
            "characteristic": list(characteristics),
        }
        return xr.Dataset(variables, coords)
