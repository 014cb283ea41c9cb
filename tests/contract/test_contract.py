import numpy as np
import pandas as pd
import pytest

import twopass
from tests.helpers import SPLIT, assert_same_results, words


class Mean(twopass.PerAssetStrategy):
    def fit(self, block, shared):
        return {"mean": np.nanmean(block.returns, axis=0)}

    def forecast(self, month, fitted, shared):
        return fitted["mean"]


def variant(**methods):
    return type("Broken", (Mean,), methods | {"__module__": __name__})()


def one_round(sums, finish=lambda totals, shared: totals):
    return variant(rounds=lambda self: [twopass.Round(sums=sums, finish=finish)])


def write_to_the_data(self, block, shared):
    block.returns[:] = 0


BROKEN = {
    "Broken.prepare raised ZeroDivisionError": variant(prepare=lambda self, window: 1 / 0),
    "Broken.fit must return a dict": variant(fit=lambda self, block, shared: block.returns[0]),
    "Broken.fit returned 'x' of shape": variant(
        fit=lambda self, block, shared: {"x": block.returns}
    ),
    "Broken.fit: 'x' must hold real numbers": variant(
        fit=lambda self, block, shared: {"x": block.assets}
    ),
    "one twopass.Status": variant(fit=lambda self, b, s: {"status": np.full(len(b.assets), 99)}),
    "read-only": variant(fit=write_to_the_data),
    "same names, types and trailing shapes": variant(
        fit=lambda self, block, shared: {block.assets[0]: np.zeros(len(block.assets))}
    ),
    "Broken.forecast returned a forecast of shape": variant(forecast=lambda self, m, f, s: 0.0),
    "Broken.forecast returned nan": variant(forecast=lambda self, m, f, s: f["mean"] * np.nan),
    "Broken.forecast: a forecast has labels other": variant(
        forecast=lambda self, m, f, s: pd.Series(f["mean"], m.assets[::-1])
    ),
    "Broken.rounds must return": variant(rounds=lambda self: [1]),
    r"Broken.rounds\(\)\[0\].sums raised KeyError": one_round(lambda b, f, s: f["nothing"]),
    r"Broken.rounds\(\)\[0\].finish must return": one_round(lambda b, f, s: {}, lambda t, s: None),
    "same names and shapes": one_round(lambda b, f, s: {b.assets[0]: np.zeros(1)}),
    "None of its assets has a forecast": variant(
        fit=lambda self, b, s: {"status": np.where(b.observed[-24:].any(axis=0), 7, 0)},
        forecast=lambda self, m, f, s: np.zeros(len(m.assets)),
    ),
    "No asset was kept": variant(
        fit=lambda self, b, s: {"status": np.full(len(b.assets), twopass.Status.REJECTED)}
    ),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_breach_fails_its_own_cell_by_name(panel, message):
    with pytest.warns(twopass.TwopassWarning, match=message):
        run = twopass.backtest(panel, [BROKEN[message], Mean()], {"s": SPLIT}, chunk_size=15)
    assert list(run.failures["strategy"]) == ["Broken"]
    assert set(run.metrics["strategy"]) == {"Mean"}


def test_a_failure_in_one_block_leaves_no_trace_in_the_others_results(panel, tmp_path):
    def forecast(self, month, fitted, shared):
        if month.assets[0] > "a20":
            raise RuntimeError("in the last block")
        return fitted["mean"]

    strategies = [
        "aogl",
        variant(forecast=forecast),
        {"use": "combination", "of": ["aogl", "Broken"]},
    ]
    with pytest.warns(twopass.TwopassWarning, match="2 of the run's cells failed"):
        run = twopass.backtest(
            panel, strategies, {"s": SPLIT}, chunk_size=10, out=tmp_path, report=False
        )
    assert run.forecasts.sel(strategy=["Broken", "combination"]).isnull().all()
    assert (
        'raise RuntimeError("in the last block")'
        in (tmp_path / run.failures["traceback"][0]).read_text()
    )
    assert "Broken failed on s" in words(run.summary())
    alone = twopass.backtest(panel, "aogl", {"s": SPLIT})
    pd.testing.assert_frame_equal(run.metrics, alone.metrics)


def test_a_run_in_which_everything_fails_still_ends_in_a_report(panel, tmp_path):
    with pytest.warns(twopass.TwopassWarning, match="too_short"):
        run = twopass.backtest(
            panel, {"use": "aogl", "min_months": 999}, {"s": SPLIT}, out=tmp_path
        )
    assert run.metrics.empty
    assert "Every cell of this run failed" in (tmp_path / "report.html").read_text()


def test_rounds_see_the_totals_of_the_rounds_before(panel):
    class Spread(Mean):
        def rounds(self):
            return [
                twopass.Round(
                    sums=lambda b, f, s: {"total": f["mean"].sum(), "n": len(b.assets)},
                    finish=lambda t, s: {"centre": t["total"] / t["n"], "n": t["n"]},
                ),
                twopass.Round(
                    sums=lambda b, f, s: {"squares": ((f["mean"] - s["centre"]) ** 2).sum()},
                    finish=lambda t, s: {"variance": t["squares"] / s["n"]},
                ),
            ]

    enough = panel["returns"].where(panel["returns"].count("time") >= 60, drop=True)
    assert twopass.fit(panel, Spread(), chunk_size=4).arrays["variance"] == pytest.approx(
        float(enough.mean("time").var())
    )


def test_labelled_output_in_the_right_order_is_accepted(panel):
    labelled = variant(forecast=lambda self, m, f, s: pd.Series(f["mean"], m.assets))
    assert_same_results(
        *(twopass.backtest(panel, {"x": s}, {"s": SPLIT}) for s in (labelled, Mean()))
    )


def test_two_plug_ins_keep_their_own_helpers(panel, tmp_path):
    source = (
        "import numpy, twopass\nfrom helper_of_two import LEVEL\n"
        "class Mine(twopass.PooledStrategy):\n"
        "    def fit(self, block): pass\n"
        "    def forecast(self, month, fitted): return numpy.full(len(month.assets), LEVEL)\n"
    )
    for level in "12":
        (tmp_path / level).mkdir()
        (tmp_path / level / "mine.py").write_text(source)
        (tmp_path / level / "helper_of_two.py").write_text(f"LEVEL = {level}.0")
    run = twopass.backtest(
        panel, {n: f"{tmp_path / n / 'mine.py'}:Mine" for n in "12"}, {"s": SPLIT}
    )
    assert (run.portfolio["forecast"] == run.portfolio["strategy"].astype(float)).all()


def test_options_are_checked_and_recorded(panel):
    class Shrunk(Mean):
        weight: float = 0.5

    with pytest.raises(twopass.SettingsError, match="unknown key 'wieght'. Did you mean 'weight'"):
        Shrunk(wieght=1)
    with pytest.raises(twopass.SettingsError, match="weight should be a valid number"):
        Shrunk(weight="1")
    run = twopass.backtest(panel, Shrunk(weight=np.float64(0.1)), {"s": SPLIT})
    assert run.manifest["strategies"]["Shrunk"]["options"] == {"min_months": 60, "weight": 0.1}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("class Mine: pass", "is not a strategy"),
        (
            "import twopass\nclass Mine(twopass.PooledStrategy):\n  def fit(self, b): pass",
            "lacks the method forecast",
        ),
        ("import nothing_of_the_kind", "cannot be loaded: ModuleNotFoundError"),
        ("class Mina: pass", "Did you mean 'Mina'"),
    ],
)
def test_a_bad_file_is_reported_before_any_work(panel, tmp_path, source, message):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(twopass.TwopassError, match=message):
        twopass.fit(panel, f"{tmp_path / 'mine.py'}:Mine")
