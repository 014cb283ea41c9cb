"""A recipe checked against its files' headers: every formula parsed and every lag settled."""

from collections.abc import Mapping
from dataclasses import dataclass

from twopass.errors import SettingsError
from twopass.sources import limits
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
from twopass.sources.recipe.patterns import (
    LATER_RETURN,
    RETURN,
    USED_BY_NAME,
    Selection,
    select_columns,
)
from twopass.sources.recipe.transforms import OPERATORS


@dataclass(frozen=True)
class PanelFactorFormulas:
    """What a panel factor sorts on (None for the market), and weights by (None for equally)."""

    sort: Formula | None
    weights: Formula | None


class Definitions:
    """The formulas of a recipe, parsed, with the lag of every column that they use.

    Outcomes (returns, factors, the risk-free rate) belong to their own month. All else is a
    predictor, and sees each column only after its lag.

    Attributes:
        trading: The formulas of `cost` and `daily_volume`, as far as the recipe has them.
        selection: The columns that patterns take. They come last among `characteristics`.
        only_matched: Those of them that no formula names, and that may turn out to be text.
        formulas: Every formula, once for each time that it is evaluated.
        outcomes: The columns that outcomes use.
        lags: The lag, in months, of each column that a predictor uses.
        reach: The most months that any formula looks back, on top of the lags.
        returns_column: The column whose source supplies the panel's assets.
        excess: Whether the risk-free rate is already taken off the returns.
    """

    def __init__(self, recipe: Recipe, readers: Mapping[str, Reader]) -> None:
        self.recipe = recipe
        self.readers = readers
        self._names = {name: reader.names() for name, reader in readers.items()}
        self._giving_way = [
            Column(source, name)
            for source, reader in readers.items()
            for name in reader.names_that_give_way()
        ]
        self._check_columns()
        self.returns = self._parse(recipe.returns.formula, "returns.formula", per_asset=True)
        self.factors = self._parse_all(recipe.factors, "factors", per_asset=False)
        self.instruments = self._parse_all(recipe.instruments, "instruments", per_asset=False)
        self.characteristics = self._parse_all(
            recipe.characteristics, "characteristics", per_asset=True
        )
        self.screens = self._parse_all(recipe.screens, "screens", per_asset=True)
        self.risk_free: Formula | None = None
        self.market_cap: Formula | None = None
        self.category: Formula | None = None
        if isinstance(recipe.risk_free, str) and recipe.risk_free.strip() != "0":
            self.risk_free = self._parse(recipe.risk_free, "risk_free", per_asset=False)
        elif recipe.risk_free is not None:
            self.risk_free = float(recipe.risk_free)
        if recipe.market_cap is not None:
            self.market_cap = self._parse(recipe.market_cap, "market_cap", per_asset=True)
        if recipe.category is not None:
            category = self._parse(recipe.category, "category", per_asset=True)
            self.category = as_category(category, recipe.sources)
        trading = {"cost": recipe.cost, "daily_volume": recipe.daily_volume}
        self.trading = {
            key: self._parse(text, key, per_asset=True)
            for key, text in trading.items()
            if text is not None
        }
        self.panel_factors = {name: self._panel_factor(name) for name in recipe.panel_factors}

        outcomes = _given(self.returns, *self.factors.values(), self.risk_free)
        self.outcomes = columns_of(*outcomes)
        predictors = _given(
            *self.instruments.values(),
            *self.characteristics.values(),
            *self.screens.values(),
            self.market_cap,
            self.category,
            *self.trading.values(),
        )
        for factor in self.panel_factors.values():
            predictors += _given(factor.sort, factor.weights)
        self.selection = self._select_columns()
        matched = self.selection.taken
        self.only_matched = set(matched.values()) - set(columns_of(*predictors))
        self.characteristics |= matched
        limits.check_limit(
            len(self.characteristics),
            limits.CHARACTERISTICS,
            "Characteristics",
            "Narrow columns.take, or add to columns.skip.",
        )
        predictors += matched.values()
        self.formulas = outcomes + predictors
        self.lags = {column: self._lag(column) for column in columns_of(*predictors)}
        self.reach = max(map(reach, self.formulas))
        self.returns_column = next(filter(self.is_per_asset, columns_of(self.returns)))
        self.excess = self._settle_excess()
        if recipe.returns.keep_between is not None and not isinstance(self.returns, Column):
            raise SettingsError("returns.keep_between needs returns.formula to be one column.")

    def is_per_asset(self, formula: Formula) -> bool:
        """Return whether a formula differs by asset, and so is not one common series."""
        return any(self.readers[column.source].per_asset for column in columns_of(formula))

    def main_column(self, formula: Formula) -> Column:
        """Return the column that a formula of returns is chiefly made of.

        That is its first column by asset, or else its first that is not one of FRED's yields.
        """

        def precedence(column: Column) -> tuple[bool, bool]:
            reader = self.readers[column.source]
            return not reader.per_asset, reader.source.kind == "fred"

        return min(columns_of(formula), key=precedence)

    def describe(self, formula: Formula) -> str:
        """Name a formula's first column and its file, for a message."""
        column = columns_of(formula)[0]
        return f"the column {column.name!r} of {self.readers[column.source].origin}"

    def _check_columns(self) -> None:
        """Refuse formulas that use several missing columns, and name them all at once."""
        recipe = self.recipe
        texts = {
            "returns.formula": recipe.returns.formula,
            "risk_free": recipe.risk_free,
            "market_cap": recipe.market_cap,
            "category": recipe.category,
            "cost": recipe.cost,
            "daily_volume": recipe.daily_volume,
        }
        groups = {
            "factors": recipe.factors,
            "instruments": recipe.instruments,
            "characteristics": recipe.characteristics,
            "screens": recipe.screens,
        }
        for key, formulas in groups.items():
            labelled = by_label(formulas, recipe.sources)
            texts |= {f"{key}.{name}": text for name, text in labelled.items()}
        missing: dict[str, str] = {}
        for key, text in texts.items():
            if isinstance(text, str):
                own = missing_columns(text, key, self._names, self._giving_way)
                for name, message in own.items():
                    missing.setdefault(name, message)
        if len(missing) > 1:
            raise SettingsError(
                f"The formulas use {len(missing)} columns that are not there: "
                f"{', '.join(missing)}. For the first, {next(iter(missing.values()))}"
            )

    def _select_columns(self) -> Selection:
        """Return what the patterns take, which is no column that has a part already."""
        reserved = {}
        for formula in self.characteristics.values():
            # With its sign turned, a column would still be there twice.
            inner = formula
            if isinstance(formula, Call) and formula.transform is OPERATORS["USub"]:
                inner = formula.arguments[0]
            if isinstance(inner, Column):
                reserved[inner] = USED_BY_NAME
        for column in columns_of(*_given(self.category)):
            if column.is_category:
                reserved[Column(column.source, column.name)] = USED_BY_NAME
        for column in self.outcomes:
            leads = self.readers[column.source].lead(column.name)
            reserved[column] = LATER_RETURN if leads else RETURN
        labels = set(self.characteristics)
        return select_columns(self.recipe.columns, self.readers, reserved, labels)

    def _panel_factor(self, name: str) -> PanelFactorFormulas:
        options = self.recipe.panel_factors[name]
        key = f"panel_factors.{name}"
        sort = None
        weights = None
        if options.sort is not None:
            sort = self.characteristics.get(options.sort)
            sort = sort or self._parse(options.sort, f"{key}.sort", per_asset=True)
        if options.weights == "market_cap" and self.market_cap is not None:
            weights = self.market_cap
        elif options.weights != "equal":
            weights = self._parse(options.weights, f"{key}.weights", per_asset=True)
        return PanelFactorFormulas(sort, weights)

    def _parse(self, text: str, key: str, per_asset: bool) -> Formula:
        """Parse one formula, which must differ by asset if and only if `per_asset` is set."""
        formula = parse_formula(text, key, self._names, self._giving_way)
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
        return {
            name: self._parse(text, f"{key}.{name}", per_asset) for name, text in labelled.items()
        }

    def _lag(self, column: Column) -> int:
        """Return a predictor's lag for this column, and refuse one that would show the future."""
        reader = self.readers[column.source]
        name = column.name
        lead = reader.lead(name)
        shortest = reader.shortest_lag(name)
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
        """Return whether the returns are excess returns, as the recipe or the vendor says."""
        column = self.returns_column
        stated = self.recipe.returns.excess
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


def _given(*formulas: Formula | None) -> list[Formula]:
    return [formula for formula in formulas if formula is not None]
