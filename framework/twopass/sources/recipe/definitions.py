"""A recipe checked against its files' headers: every formula parsed and every lag settled."""

from collections.abc import Mapping

from twopass.errors import SettingsError
from twopass.sources.readers.base import Reader
from twopass.sources.readers.rows import Column
from twopass.sources.recipe.formulas import (
    Call,
    Formula,
    as_category,
    columns_of,
    missing_columns,
    parse_formula,
    parts_of,
    reach,
)
from twopass.sources.recipe.keys import Formulas, Recipe, by_label


class Definitions:
    """Outcomes (returns, factors, the risk-free rate) belong to their own month. All else is a
    predictor, and sees each column only after its lag.
    """

    def __init__(self, recipe: Recipe, readers: Mapping[str, Reader]) -> None:
        self.recipe, self.readers = recipe, readers
        self._names = {name: reader.names() for name, reader in readers.items()}
        self._check_columns()
        self.returns = self._parse(recipe.returns.formula, "returns.formula", per_asset=True)
        self.factors = self._parse_all(recipe.factors, "factors", per_asset=False)
        self.instruments = self._parse_all(recipe.instruments, "instruments", per_asset=False)
        self.characteristics = self._parse_all(recipe.characteristics, "characteristics", True)
        self.screens = self._parse_all(recipe.screens, "screens", per_asset=True)
        self.risk_free: Formula | None = None
        self.market_cap = self.category = None
        if isinstance(recipe.risk_free, str) and recipe.risk_free.strip() != "0":
            self.risk_free = self._parse(recipe.risk_free, "risk_free", per_asset=False)
        elif recipe.risk_free is not None:
            self.risk_free = float(recipe.risk_free)
        if recipe.market_cap is not None:
            self.market_cap = self._parse(recipe.market_cap, "market_cap", per_asset=True)
        if recipe.category is not None:
            self.category = as_category(self._parse(recipe.category, "category", per_asset=True))
        self.panel_factors = {name: self._panel_factor(name) for name in recipe.panel_factors}

        outcomes = [self.returns, *self.factors.values(), self.risk_free or 0.0]
        predictors = [*self.instruments.values(), *self.characteristics.values()]
        predictors += [*self.screens.values(), self.market_cap or 0.0, self.category or 0.0]
        predictors += [f for pair in self.panel_factors.values() for f in pair if f is not None]
        self.formulas = outcomes + predictors
        self.outcomes = columns_of(*outcomes)
        self.lags = {column: self._lag(column) for column in columns_of(*predictors)}
        self.reach = max(map(reach, self.formulas))
        self.returns_column = next(c for c in columns_of(self.returns) if self.is_per_asset(c))
        self.excess = self._settle_excess()
        if recipe.returns.keep_between is not None and not isinstance(self.returns, Column):
            raise SettingsError("returns.keep_between needs returns.formula to be one column.")

    def is_per_asset(self, formula: Formula) -> bool:
        return any(self.readers[column.source].per_asset for column in columns_of(formula))

    def _check_columns(self) -> None:
        """Name every column that is missing, and not just the first."""
        recipe, missing = self.recipe, dict[str, str]()
        texts: dict[str, object] = {"returns.formula": recipe.returns.formula}
        texts |= {key: getattr(recipe, key) for key in ("risk_free", "market_cap", "category")}
        for key in ("factors", "instruments", "characteristics", "screens"):
            labelled = by_label(getattr(recipe, key), recipe.sources)
            texts |= {f"{key}.{name}": text for name, text in labelled.items()}
        for key, text in texts.items():
            if isinstance(text, str):
                for name, message in missing_columns(text, key, self._names).items():
                    missing.setdefault(name, message)
        if len(missing) > 1:
            raise SettingsError(
                f"The formulas use {len(missing)} columns that are not there: "
                f"{', '.join(missing)}. For the first, {next(iter(missing.values()))}"
            )

    def _panel_factor(self, name: str) -> tuple[Formula | None, Formula | None]:
        """What the factor sorts on and what it weights by; None for the market and for equal."""
        options, key = self.recipe.panel_factors[name], f"panel_factors.{name}"
        sort = weights = None
        if options.sort is not None:
            sort = self.characteristics.get(options.sort)
            sort = sort or self._parse(options.sort, f"{key}.sort", per_asset=True)
        if options.weights == "market_cap" and self.market_cap is not None:
            weights = self.market_cap
        elif options.weights != "equal":
            weights = self._parse(options.weights, f"{key}.weights", per_asset=True)
        return sort, weights

    def _parse(self, text: str, key: str, per_asset: bool) -> Formula:
        formula = parse_formula(text, key, self._names)
        if per_asset and not self.is_per_asset(formula):
            raise SettingsError(
                f"{key} = {text!r} is the same for all assets. If its table has assets, give the "
                "source the key `asset` (long) or `wide`."
            )
        if not per_asset and self.is_per_asset(formula):
            raise SettingsError(
                f"{key} = {text!r} differs by asset, but must be one series. To take it from a "
                "long table, name that file in another source, without the key `asset`."
            )
        for part in parts_of(formula):
            is_cross_section = isinstance(part, Call) and part.transform.parameter == "share"
            if is_cross_section and not self.is_per_asset(part):
                raise SettingsError(f"{key}: quantile and winsorize work across assets only.")
        return formula

    def _parse_all(self, formulas: Formulas, key: str, per_asset: bool) -> dict[str, Formula]:
        labelled = by_label(formulas, self.recipe.sources)
        return {n: self._parse(text, f"{key}.{n}", per_asset) for n, text in labelled.items()}

    def _lag(self, column: Column) -> int:
        reader, name = self.readers[column.source], column.name
        lead, shortest = reader.lead(name), reader.shortest_lag(name)
        lag = reader.by_column(reader.source.lags, "lags").get(name)
        # Whatever the other columns' timing, a month's return is unknown until it ends.
        is_outcome = Column(column.source, name) in self.outcomes
        if is_outcome:
            shortest = max(shortest, lead + 1)
        if lag is None:
            lag = reader.source.lag if reader.source.lag is not None else reader.usual_lag(name)
            if is_outcome or lead:
                lag = max(lag or 0, shortest)
        if lag is None:
            raise SettingsError(
                f"{reader.origin}: when was the column {name!r} known? Set {reader.key}lag to 1 "
                "if row t was known at the end of month t, to 0 if it is lagged already, or "
                "higher if it is published late."
            )
        if lag < shortest:
            raise SettingsError(
                f"A lag of {lag} for {column} would show the future: it needs at least "
                f"{shortest}. Change {reader.key}lag or {reader.key}lags."
            )
        return int(lag)

    def _settle_excess(self) -> bool:
        column, stated = self.returns_column, self.recipe.returns.excess
        reader = self.readers[column.source]
        known = reader.is_excess(column.name) if self.returns == column else None
        if known is not None and stated not in (None, known):
            raise SettingsError(
                f"{column} holds {'excess' if known else 'raw'} returns. Remove returns.excess."
            )
        excess = known if stated is None else stated
        if excess is None:
            raise SettingsError(
                f"{reader.origin}: is the risk-free rate already taken off {column.name!r}? "
                "Set returns.excess to true or false."
            )
        if not excess and self.risk_free is None:
            raise SettingsError(
                f'{column} holds raw returns, so the recipe needs risk_free, such as "RF", or 0 to '
                "do without."
            )
        return excess
