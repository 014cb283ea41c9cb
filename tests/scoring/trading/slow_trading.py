"""The rule `sort` and the accounts as the manual words them, with a dict of positions."""

import numpy as np
import pandas as pd


def sorted_positions(rule, scores, held, sizes, categories):
    positions = {}
    total = 0
    for _, own in scores.groupby(categories.fillna(-1) if rule.neutral else 0 * scores):
        if own.nunique() < 2:
            continue
        place = (own.rank() - 0.5) / len(own) + 1e-12
        keep = rule.exit or rule.enter
        legs = {1: [], -1: []}
        for stock, score in own.items():
            if place[stock] >= 1 - rule.enter or score == own.max():
                legs[1].append(stock)
            elif not rule.long_only and (place[stock] < rule.enter or score == own.min()):
                legs[-1].append(stock)
            elif held.get(stock, 0) > 0 and place[stock] >= 1 - keep:
                legs[1].append(stock)
            elif held.get(stock, 0) < 0 and place[stock] < keep:
                legs[-1].append(stock)
        size = sizes[own.index].sum()
        total += size
        for side, stocks in legs.items():
            positions |= {s: side * size * sizes[s] / sizes[stocks].sum() for s in stocks}
    return {stock: weight / total for stock, weight in positions.items()}


def stand_in(history, stock):
    """`history` ends with the month that trades."""
    if history[stock].notna().any():
        return history[stock].dropna().iloc[-1]
    return history.iloc[-1].quantile(0.9)


def accounts(panel, scores, rule, missing_return, given=None):
    """Each month's figures and weights. `scores` and any `given` weights are (month, asset)."""
    frames = {
        name: panel[name].to_pandas().loc[scores.index]
        for name in ("returns", "cost", "daily_volume", "market_cap", "category")
    }
    held, rows, weights = {}, [], []
    for number, month in enumerate(scores.index):
        universe = scores.loc[month].dropna()
        if number % rule.rebalance_every:
            positions = {stock: held[stock] for stock in held if stock in universe}
        elif given is not None:
            positions = given.loc[month].dropna().to_dict()
        else:
            sizes = frames["market_cap"].loc[month] ** (rule.weights == "market_cap")
            positions = sorted_positions(rule, universe, held, sizes, frames["category"].loc[month])
        traded = paid = 0
        for stock in {*held, *positions}:
            if amount := positions.get(stock, 0) - held.get(stock, 0):
                traded += abs(amount)
                is_own = rule.cost == "panel"
                paid += abs(amount) * (
                    stand_in(frames["cost"][:month], stock) if is_own else rule.cost
                )
                if rule.impact:
                    inverse = stand_in(1 / frames["daily_volume"][:month], stock)
                    paid += rule.wealth / 2 * rule.impact * inverse * amount**2
        returns = frames["returns"].loc[month].fillna(missing_return)
        rate = panel["risk_free"].sel(time=month).item()
        gross = sum(weight * returns[stock] for stock, weight in positions.items())
        leverage = sum(map(abs, positions.values()))
        rows.append({"gross": gross, "net": gross - paid, "traded": traded, "leverage": leverage})
        weights.append(positions)
        held = {s: w * (1 + rate + returns[s]) / (1 + rate + gross) for s, w in positions.items()}
    return pd.DataFrame(rows), pd.DataFrame(weights, columns=scores.columns).fillna(0.0)


def sharpe_statistic(returns, other=None):
    """The t-statistic of a monthly Sharpe ratio, or of a difference of two, by the delta method."""

    def influence(values):
        z = (values - values.mean()) / values.std()
        ratio = values.mean() / values.std(ddof=1)
        return ratio + z - ratio * (z**2 - 1) / 2

    series = influence(returns) - (0 if other is None else influence(other))
    n = len(series)
    waves = [
        np.sqrt(2) / n * np.cos(np.pi * j * (np.arange(n) + 0.5) / n) @ series
        for j in range(1, int(0.4 * n ** (2 / 3)) + 1)
    ]
    return series.mean() / np.sqrt(np.mean(np.square(waves)))
