import numpy as np
import pandas as pd
import pytest

import twopass
from tests.helpers import SPLIT
from twopass.engine.planning.splits import refits_of

TEST = ["2000-01", "2000-05"]  # rows 120 to 124


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [(0, 120, 120, 125)]),
        ({"train": ["1991-01", "1998-12"]}, [(12, 108, 120, 125)]),
        ({"refit_every": 2}, [(0, 120, 120, 122), (0, 122, 122, 124), (0, 124, 124, 125)]),
        ({"refit_every": 3, "window": 60, "gap": 1}, [(59, 119, 120, 123), (62, 122, 123, 125)]),
        (
            {"refit_every": 3, "train": ["1991-01", "1999-10"]},
            [(12, 118, 120, 123), (12, 121, 123, 125)],
        ),
        ({"train": ["1990-01", "2004-12"], "in_sample": True}, [(0, 180, 120, 125)]),
    ],
)
def test_windows(panel, options, expected):
    refits = refits_of(twopass.Split(test=TEST, **options), panel, "s")
    assert [(r.train.start, r.train.stop, r.test.start, r.test.stop) for r in refits] == expected


@pytest.mark.parametrize(
    ("split", "message"),
    [
        ({"test": ["2004-01", "2005-01"]}, "outside the panel, which runs from 1990-01 to 2004-12"),
        ({"test": TEST, "train": ["1989-12", "1999-12"]}, "train runs from 1989-12"),
        ({"test": TEST, "train": ["1990-01", "2000-01"]}, "overlaps.*in_sample"),
        ({"test": TEST, "train": ["1990-01", "1999-12"], "gap": 1}, "gap is 1"),
        ({"test": TEST, "window": 121}, "120 training months"),
        ({"test": ["1990-01", "1990-12"]}, "0 training months"),
        ({"test": TEST[::-1]}, "after its end"),
        ({"test": ["2000-13", "2001-01"]}, "YYYY-MM"),
        ({"test": ["2000", "2001"]}, "YYYY-MM"),
        ({"train": TEST}, "give test"),
        ({"test": TEST, "in_sample": True}, "needs train"),
        ({"test": TEST, "refit_evry": 12}, "Did you mean 'refit_every'"),
        ({"test": TEST, "refit_every": 0}, "refit_every should be greater"),
    ],
)
def test_bad_splits(panel, split, message):
    with pytest.raises(twopass.SettingsError, match=message):
        twopass.backtest(panel, "aogl", {"s": split})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategies": ["aolg"]}, "Did you mean 'aogl'"),
        ({"strategies": [{"use": "aogl", "critrion": "bic"}]}, "Did you mean 'criterion'"),
        ({"strategies": [{"use": "aogl", "criterion": "hq"}]}, "criterion should be 'aic', 'bic'"),
        ({"strategies": ["aogl", "aogl"]}, "Two strategies are named"),
        ({"strategies": []}, "at least one strategy"),
        ({"strategies": ["combination"]}, "the campaign lists none"),
        ({"strategies": [{"use": "combination", "of": ["gos"]}]}, "does not list"),
        ({"strategies": [{"use": "combination", "of": ["combination"]}]}, "combine each other"),
        ({"models": {"m": {"factors": ["f3"]}}}, "no factor 'f3'"),
        ({"models": {"m": {"factors": ["f1", "f1"]}}}, "twice"),
        ({"scoring": {"nested": [["aogl", "gos"]]}}, "no strategy 'gos'"),
        ({"chunk_size": 0}, "chunk_size"),
    ],
)
def test_bad_campaigns(panel, options, message):
    with pytest.raises(twopass.SettingsError, match=message):
        twopass.backtest(
            panel, **{"strategies": "aogl", "splits": twopass.Split(**SPLIT)} | options
        )


def test_each_refit_is_the_fit_of_its_own_window(panel):
    split = twopass.Split(**SPLIT, refit_every=12, window=100, gap=2)
    run = twopass.backtest(panel, "aogl", split, chunk_size=7)
    stored = run.fit("aogl", train_end="2003-10")
    assert stored.train == ("1995-07", "2003-10")
    direct = twopass.fit(panel.sel(time=slice(*stored.train)), "aogl")
    np.testing.assert_allclose(stored.coefficients, direct.coefficients, atol=1e-14)
    assert stored.summary() == direct.summary()


def test_all_strategies_see_the_sample_that_the_model_defines(panel):
    panel["characteristics"].values[::3, :, 1] = np.nan
    panel["eligible"].values[1::3, 0] = False
    for names, complete in (
        (["c1"], True),
        (["c1", "c2"], panel["characteristics"].notnull().all("characteristic")),
    ):
        fit = twopass.fit(panel, "time-invariant", model={"characteristics": names})
        wanted = (panel["returns"].notnull() & panel["eligible"] & complete).sum("time")
        np.testing.assert_array_equal(fit.arrays["months"], wanted)


def test_a_share_of_the_months_leaves_out_a_row_that_awaits_its_forecast(panel):
    panel["returns"].values[-1] = panel["factors"].values[-1] = np.nan
    (refit,) = refits_of(twopass.Split(test_share=0.25), panel, "s")
    assert (refit.train, refit.test) == (range(134), range(134, 179))
    with pytest.raises(twopass.SettingsError, match="stands in for test"):
        twopass.Split(test_share=0.25, test=["2003-01", "2004-12"])


def test_months_lists_and_integers_may_come_from_pandas_and_numpy(panel):
    plain = twopass.Split(test=["2004-11", "2004-12"], refit_every=1)
    for months in (
        panel["time"].values[-2:],
        panel["time"][-2:],
        pd.period_range(*plain.test, freq="M"),
    ):
        assert twopass.Split(test=months, refit_every=np.int64(1)) == plain
    assert twopass.Model(factors=panel["factor"].values) == twopass.Model(factors=["f1", "f2"])
    assert twopass.Scoring(horizons=list(np.array([1, 3]))).horizons == [1, 3]
