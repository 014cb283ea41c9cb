"""Next month's weights, from a strategy's output and the present holdings."""

import logging
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from twopass.engine.blocks import BlockedPanel
from twopass.engine.driver import Driver
from twopass.errors import DataError, SettingsError, TwopassWarning
from twopass.panel.schema import labels_of, months_of
from twopass.scoring.trading.market import PANEL_VARIABLES, Market
from twopass.scoring.trading.settings import SUITED_OUTPUTS, Trading
from twopass.scoring.trading.stored_risk import store_risk
from twopass.scoring.trading.trader import Trader
from twopass.sources.holdings import read_holdings
from twopass.storage import PathLike
from twopass.text import counted

_log = logging.getLogger("twopass")

Holdings: TypeAlias = PathLike | Mapping[str, float] | pd.Series


@dataclass(frozen=True)
class NextTrades:
    """A rule, with the present weight of each of the panel's assets."""

    rule: Trading
    held: np.ndarray
    risk_correction: float | None

    @classmethod
    def of(
        cls,
        panel: BlockedPanel,
        trading: object,
        holdings: Holdings | None,
        risk_correction: float | None,
    ) -> "NextTrades | None":
        """Check the arguments of `forecast`, before any fit. It gives None without a rule."""
        if trading is None:
            if holdings is not None or risk_correction is not None:
                raise SettingsError("Holdings need a rule: give --trading (trading=...) too.")
            return None
        rule = Trading._of(trading, "trading")
        rule._check_panel(panel.panel.data_vars, "trading")
        if risk_correction is not None and not 0 < risk_correction < np.inf:
            raise SettingsError(f"risk_correction must be above zero, not {risk_correction}.")
        return cls(rule, _held(holdings, labels_of(panel.panel, "asset")), risk_correction)

    def added_to(self, rows: pd.DataFrame, driver: Driver) -> pd.DataFrame:
        """The rows of `forecast` with `held`, `weight` and `trade`, and a row for each holding."""
        output = driver.cells[0].forecasters[0].output
        if output not in SUITED_OUTPUTS[self.rule.rule]:
            raise SettingsError(f"The rule {self.rule.rule!r} cannot trade a strategy's {output}s.")
        assets = pd.Index(labels_of(driver.panel.panel, "asset"), name="asset")
        rows = rows.set_index("asset").reindex(assets)
        market = _next_market(driver)
        trader = Trader(self.rule, output, self.held, self.risk_correction or 1.0)
        trades = trader.trade(market, rows[output].to_numpy())
        if not trades.converged:
            message = "The optimiser did not converge. Its weights may not be the best."
            warnings.warn(message, TwopassWarning, stacklevel=3)
        if trades.n_costs_missing:
            _log.info("A high cost stands in for %s.", counted(trades.n_costs_missing, "stock"))
        if self.rule.rule == "optimal" and self.risk_correction is None:
            _log.warning(
                "The target for risk is not corrected, so the portfolio may be riskier. Give the "
                "last risk_correction of a backtest's trading_returns with --risk-correction."
            )
        is_listed = rows[output].notna() | (self.held != 0)
        rows = rows.assign(
            time=market.time, held=self.held, weight=trades.weights, trade=trades.amounts
        )
        return rows[is_listed].reset_index()[["time", "asset", *rows.columns.drop("time")]]


def _held(holdings: Holdings | None, labels: tuple[str, ...]) -> np.ndarray:
    if holdings is None:
        return np.zeros(len(labels))
    if isinstance(holdings, str | os.PathLike):
        return read_holdings(holdings, labels)
    if not isinstance(holdings, Mapping | pd.Series):
        raise DataError(
            "Give the holdings as a file, or as a dict or a Series of weights by asset."
        )
    frame = pd.Series(holdings, dtype=float).rename_axis("asset").reset_index(name="weight")
    return read_holdings(frame, labels)


def _next_market(driver: Driver) -> Market:
    """What is known of the panel's last month."""
    panel = driver.panel.panel
    time = str(months_of(panel)[-1])
    runner = driver.runner_beside_fits
    arguments = driver.by_month.arguments(driver.cells[0].variables)
    stocks, risk = runner.result(runner.submit(store_risk, [time], 0.0, *arguments)).read(time)
    known = {name: panel[name][-1].values for name in PANEL_VARIABLES if name in panel}
    return Market(time=time, stocks=stocks, risk=risk, **known)
