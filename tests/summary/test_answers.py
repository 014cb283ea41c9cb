"""What the first screen says: the answers, and the warnings beside them."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import fft, stats

import twopass
from tests.helpers import small_panel, words
from tests.scoring import toys
from twopass.scoring.stocks.comparisons import pair_rows
from twopass.scoring.stocks.losses import Losses
from twopass.summary import verdict
from twopass.summary.alerts import alerts
from twopass.summary.answers import answers
from twopass.text import listed, percent

SPLIT = twopass.Split(test=["2000-01", "2004-12"])
MONTHS = 240


def on_stocks(**saved):
    """The answer on telling stocks apart, from the share of the mean's loss that each saves."""
    ones, losses = np.ones(MONTHS), {}
    for name, share in saved.items():
        losses[name] = Losses(
            100 * ones, 0.1 * ones, 1 - share, np.nan * ones, ones, ones, 0 * ones
        )
    pairs = pair_rows(losses, unlisted_mean="mean", loadings_benchmark=None, latent={})
    tests = pd.DataFrame(pairs)
    scores = pd.DataFrame([own.scores() for own in losses.values()])
    return answers(scores.assign(strategy=list(losses), latent=False), tests, no_loadings="")[1]


def around(mean, seed):
    values = np.random.default_rng(seed).standard_normal(MONTHS)
    return mean + 0.01 * (values - values.mean())


def test_a_clear_winner_is_called_best():
    answer = on_stocks(good=around(0.02, 1), fair=around(0.01, 2), bad=around(-0.01, 3))
    assert answer.lead == (
        "good and fair beat the historical mean on average; good (R² 2.00%) is best."
    )
    assert [(own.name, own.in_words, own.is_top) for own in answer.standings] == [
        ("good", "better on average", True),
        ("fair", "better on average", False),
        ("mean", "benchmark", False),
        ("bad", "worse on average", False),
    ]
    assert not answer.notes


def test_a_close_race_says_what_could_have_been_detected():
    answer = on_stocks(a=around(0.0102, 1), b=around(0.01, 2))
    assert answer.lead == (
        "a and b beat the historical mean on average; a (R² 1.02%) scores highest, but cannot be "
        "told from b."
    )
    assert re.fullmatch(
        r"A lead of a over b could have been detected from a gap of 0.\d\d points.", *answer.notes
    )


def test_an_interval_is_the_first_tests_at_the_strictest_level():
    saved = around(0.001, 1)
    standing = on_stocks(a=saved, b=around(-0.01, 2)).standings[0]
    df = int(0.4 * MONTHS ** (2 / 3))
    error = np.sqrt(np.mean(fft.dct(saved, norm="ortho")[1 : df + 1] ** 2) / MONTHS)
    expected = stats.t.interval(1 - 0.05 / 4, df, saved.mean(), error)
    assert (standing.low, standing.high) == pytest.approx(expected)


def test_winning_most_months_is_kept_apart_from_winning_on_average():
    wild = around(-0.02, 1)
    wild[7] = -200
    answer = on_stocks(wild=wild)
    assert answer.lead == "The historical mean beats wild in most months."
    assert "between wild and the historical mean comes from just 5 months" in answer.notes[0]
    both = on_stocks(wild=wild, bad=around(-0.01, 2))
    assert both.lead == "The historical mean beats bad on average, and wild in most months."
    assert -0.05 < both.limits[0] < -0.01
    mostly = around(0.02, 1)
    mostly[7] = -10
    assert "the mean loss and the months won point opposite" in on_stocks(mostly=mostly).notes[1]


def test_another_split_is_shown_only_where_it_disagrees():
    first = on_stocks(a=around(0.02, 1), b=around(0, 2))
    assert not on_stocks(a=around(0.03, 3), b=around(-0.02, 4)).disagrees_with(first)
    assert on_stocks(a=around(0.02, 1), b=around(0.01, 2)).disagrees_with(first)
    assert on_stocks(a=around(0, 1), b=around(0, 2)).disagrees_with(first)


def test_words_for_lists_and_shares():
    assert [listed(list("abcde")[:n]) for n in (1, 2, 4, 5)] == [
        *("a", "a and b", "a, b, c and d", "a, b, c and 2 others")
    ]
    shares = [percent(share) for share in (-1e-17, 7e-6, -0.9408, 19.55, 1e20)]
    assert shares == ["0.00%", "0.0007%", "-94.08%", "1,955%", "1.0e+22%"]
    assert "the 3 of the sweep 'ridge'" in verdict.method_note({"ridge": ["a", "b", "c"]})


def test_every_model_and_split_gets_its_answers_in_the_terminal_and_a_notebook():
    run = toys.rich_run()
    for view in (run.summary(full=True), run._repr_html_().partition("In full")[2]):
        assert view.count("Telling stocks apart:") == 3 and "Across splits, 2002-06" in view
        assert view.index("Loadings:") < view.index("rmspe")
        assert "more latent factors always fit better" in words(view)
    assert "Across splits" not in run.summary()


def test_a_run_in_which_every_cell_failed_says_so(panel, tmp_path):
    with pytest.warns(twopass.TwopassWarning):
        run = twopass.backtest(panel, {"use": "hybrid", "min_months": 999}, SPLIT, out=tmp_path)
    assert (
        run.summary().startswith("Every cell of this run failed") and "RMSPE" not in run.summary()
    )
    for view in (run._repr_html_(), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "Every cell of this run failed" in view and "hybrid failed on" in view


@pytest.fixture(scope="module")
def doubtful():
    """The first characteristic leaks the month's return, and some files are dated wrongly."""
    panel = small_panel(n_assets=80, balanced=True)
    returns = panel["returns"].to_pandas()
    noise = np.random.default_rng(0).standard_normal((2, *returns.shape))
    panel["characteristics"].values[:, :, 0] = 5 * returns + noise[0]
    skilled = (0.03 * returns + 0.02 * noise[1]).loc["1999":] / 3
    wild = skilled.copy()
    wild.loc["2003-04", wild.columns[3]] = -7.5
    files = {"late": skilled.shift(1), "early": skilled.shift(-1), "wild": wild}
    files |= {"honest": skilled.iloc[:, :60], "cheat": 0.1 * returns}
    strategies = {name: toys.Handed(table=table) for name, table in files.items()}
    strategies |= {"leaky": toys.Linear(slope=0.02), "mean": "historical-mean"}
    return twopass.backtest(panel, strategies, SPLIT)


def warning_on(run, name):
    found = alerts(run.tables, run._manifest, [name])
    return " ".join(text for text in found if "simulated" not in text and "elsewhere" not in text)


def test_a_leak_is_called_likely_and_traced_to_its_characteristic(doubtful):
    text = warning_on(doubtful, "leaky")
    assert "A leak of the future is likely" in text and "c1 (0." in text and "c2" not in text
    assert text in words(doubtful.summary())
    assert "program that made the file" in warning_on(doubtful, "cheat")
    assert warning_on(doubtful, "honest") == warning_on(doubtful, "mean") == ""


def test_forecasts_that_fit_another_month_get_a_warning_about_timing(doubtful):
    assert "timing of late. Its forecasts fit the returns of the month before" in (
        warning_on(doubtful, "late")
    )
    assert "the month after" in warning_on(doubtful, "early")


def test_wild_forecasts_are_counted_and_named(doubtful):
    text, asset = warning_on(doubtful, "wild"), doubtful.forecasts["asset"].values[3]
    assert "(1 of 4,800)" in text and f"The largest is -750% for {asset} in 2003-04." in text


def test_outside_forecasts_are_marked_as_unchecked_with_the_universe_that_they_cost(doubtful):
    summary = words(doubtful.summary())
    assert "could not check them for look-ahead" in summary
    assert "honest narrows the common universe of test from 4,720 to 3,540 stock-months" in summary
    assert "wild does not narrow" in summary


def test_a_forecast_of_the_market_that_knows_its_return_is_flagged_out_of_sample_only(panel):
    returns = panel["returns"].to_pandas()
    known = (0 * returns).add(0.5 * returns.mean(axis=1), axis=0)
    splits = {"out": SPLIT, "in": {"train": SPLIT.test, "in_sample": True}}
    strategies = {"timer": toys.Handed(table=known), "cheat": toys.Handed(table=0.1 * returns)}
    run = twopass.backtest(panel, strategies, splits)
    assert "timer on out; its R² at timing the market is 7" in warning_on(run, "timer")
    assert "cheat on out; its R² across stocks" in warning_on(run, "cheat")
