"""Comparing what the cells of several models, splits or runs earned, in the months they share."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from twopass.results.comparison import TradingComparison
from twopass.results.run import Run
from twopass.run_folder.section import where
from twopass.scoring.statistics.performance import sharpe_ratio
from twopass.scoring.statistics.verdicts import PAIR_COLUMNS
from twopass.scoring.stocks.across import ComparedCells, Contender, Periods
from twopass.scoring.trading.settings import Trading, rules_of
from twopass.scoring.trading.sharpe_tests import (
    LOSS,
    NOTHING,
    Entrant,
    judge_sharpe_ratios,
    sharpe_interval,
)

_BOOK = ["period", "run", "model", "split", "strategy", "trading"]
_SCORES = [*_BOOK, "n", "net_sharpe", "net_sharpe_low", "net_sharpe_high"]
_TESTS = [*_BOOK, "against_run", "against_model", "against_split", "against", *PAIR_COLUMNS]


def compare_trading(runs: Mapping[str, Run], periods: Periods) -> TradingComparison:
    """Test the stored net returns. Rules are the same if their settings are, whatever the names."""
    names = _names_of_rules(runs)
    scores = []
    tests = []
    for (first, last), among in periods.items():
        period = {"period": f"{first} to {last}"}
        returns = {
            Entrant(names[rule], contender): net
            for entry in among
            for rule, contender, net in _net_returns(runs[entry.run], entry, first, last)
        }
        scores += [period | _labels(entrant) | _scores(net) for entrant, net in returns.items()]
        for test in judge_sharpe_ratios(returns):
            against = _contender(test.against).as_opponent()
            tests.append(period | vars(test) | _labels(test.strategy) | against | {"loss": LOSS})
    return TradingComparison(
        scores=pd.DataFrame(scores, columns=_SCORES),
        tests=pd.DataFrame(tests, columns=_TESTS),
        rules={name: rule for rule, name in names.items()},
    )


def _names_of_rules(runs: Mapping[str, Run]) -> dict[Trading, str]:
    """Each rule's first name, with its run's if another rule has that name already."""
    names: dict[Trading, str] = {}
    for run_name, run in runs.items():
        for name, rule in rules_of(run._manifest.scoring).items():
            names.setdefault(rule, f"{name} [{run_name}]" if name in names.values() else name)
    return names


def _net_returns(
    run: Run, entry: ComparedCells, first: str, last: str
) -> Iterator[tuple[Trading, Contender, np.ndarray]]:
    rules = rules_of(run._manifest.scoring)
    rows = where(run.tables["trading_returns"], model=entry.cells.model, split=entry.cells.split)
    is_chosen = rows["strategy"].isin([*entry.cells.strategies, *entry.cells.others])
    rows = rows[is_chosen & rows["time"].between(first, last)]
    for (trading, strategy), months in rows.groupby(["trading", "strategy"], sort=False):
        yield rules[str(trading)], entry.contender(str(strategy)), months["net"].to_numpy()


def _contender(entrant: Entrant) -> Contender:
    return Contender("", "", "", NOTHING) if entrant.strategy == NOTHING else entrant.strategy


def _labels(entrant: Entrant) -> dict[str, Any]:
    return vars(_contender(entrant)) | {"trading": entrant.rule}


def _scores(net: np.ndarray) -> dict[str, float]:
    low, high = sharpe_interval(net)
    ratio = sharpe_ratio(net)
    return {"n": len(net), "net_sharpe": ratio, "net_sharpe_low": low, "net_sharpe_high": high}
