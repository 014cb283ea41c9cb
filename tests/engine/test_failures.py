"""One failure costs one cell."""

import numpy as np
import pytest

import twopass
from tests.helpers import SPLIT, words

YEARLY = {"s": {"test": ["2002-01", "2004-12"], "refit_every": 12}}


class Level(twopass.PooledStrategy):
    level: float = 0.01
    fails_in: str = ""

    def fit(self, block):
        if str(block.time[-1]) == self.fails_in:
            raise ArithmeticError("singular")
        return {"months": len(block.time)}

    def forecast(self, month, fitted):
        return self.level * month.characteristics[:, 0]


def test_a_failed_refit_is_named_and_the_others_stay_stored(panel, tmp_path):
    def run():
        strategies = [Level(fails_in="2002-12"), "historical-mean"]
        message = r"Training on 1990-01 to 2002-12: .*singular \(1 of its 3 refits failed"
        with pytest.warns(twopass.TwopassWarning, match=message):
            return twopass.backtest(panel, strategies, YEARLY, out=tmp_path, report=False)

    first = run()
    assert first.forecasts.sel(strategy="Level").isnull().all()
    assert first.fit("Level", train_end="2001-12").arrays["shared_months"] == 144
    assert first.fit("Level").arrays["shared_months"] == 168
    with pytest.raises(twopass.StrategyError, match="no fit that ends in 2002-12: it failed"):
        first.fit("Level", train_end="2002-12")
    assert run().manifest["work"]["reused"] == 5


@pytest.mark.parametrize("level", [1e80, 1e200, 1.7e308])
def test_forecasts_that_overflow_fail_their_cell_alone(panel, level):
    with pytest.warns(twopass.TwopassWarning, match="Level.forecast"):
        run = twopass.backtest(panel, [Level(level=level), "historical-mean"], {"s": SPLIT})
    assert list(run.failures["strategy"]) == ["Level"]
    assert np.isfinite(run.metrics["rmspe"]).all() and len(run.metrics)


def test_wild_forecasts_are_counted_and_the_largest_named(panel):
    class Termed(twopass.PerAssetStrategy):
        def fit(self, block, shared):
            return {}

        def forecast_terms(self, month, fitted, shared):
            return {
                "small": 0 * month.characteristics[:, 0],
                "c1": 0.3 * month.characteristics[:, 0],
            }

        def forecast(self, month, fitted, shared):
            return sum(self.forecast_terms(month, fitted, shared).values())

    run = twopass.backtest(panel, Termed(), {"s": SPLIT}, chunk_size=7)
    forecasts, table = run.forecasts.squeeze().to_pandas(), run.tables["wild_forecasts"]
    largest = forecasts.abs().max().nlargest(10)
    assert list(table["forecast"].abs()) == list(largest) and set(table["term"]) == {"c1"}
    assert set(table["n_wild"]) == {(forecasts.abs() > 0.1).sum().sum()}
    assert set(table["n_forecasts"]) == {forecasts.count().sum()}
    for row in table.itertuples():
        assert forecasts.loc[f"{row.time}-01", row.asset] == row.forecast == row.term_value
    panel["returns"].values[-1] = panel["factors"].values[-1] = np.nan
    with pytest.warns(twopass.TwopassWarning, match=r"Wild forecasts: \d+ of .* from c1"):
        twopass.forecast(panel, Termed())


def test_an_option_without_an_annotation():
    with pytest.raises(twopass.StrategyError, match="Mine has an option without.*window.*: int = "):

        class Mine(Level):
            window = 60

    with pytest.raises(twopass.StrategyError, match="annotation.*'level'"):

        class Other(Level):
            level = 0.5


def test_an_init_that_fails_or_sets_attributes(panel):
    class Sets(Level):
        def __init__(self, alpha=1):
            super().__init__()
            self.alpha = alpha

    class Skips(Level):
        def __init__(self):
            pass

    class Fails(Level):
        def __init__(self, alpha):
            super().__init__()

    for cls, cause in ((Sets, "cannot set self.alpha"), (Skips, "does not call"), (Fails, "alpha")):
        with pytest.raises(twopass.StrategyError, match=f"{cause}.*annotated class attribute"):
            twopass.fit(panel, cls)


def test_a_local_name_may_stand_in_a_quoted_annotation():
    from pathlib import Path as Place

    class Mine(Level):
        source: "Place"

    assert Mine(source="a").source.is_absolute()


def test_a_failure_and_a_bad_price_stand_beside_the_verdict(panel):
    panel["returns"].loc["1999-03", "a02"] = 99.0
    panel["characteristics"].loc["1999-03", "a02"] = 0.0
    with pytest.warns(twopass.TwopassWarning):
        run = twopass.backtest(panel, [Level(level=1e200), "historical-mean"], {"s": SPLIT})
    warnings = words(run.summary()).partition("Warnings")[2].partition("Scores on single")[0]
    assert "Level failed on s" in warnings
    assert "1 return above +1,000%, the largest +9,900% for a02 in 1999-03" in warnings
