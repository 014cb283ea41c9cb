import numpy as np
import pandas as pd
import pytest

from twopass.errors import DataError
from twopass.sources import format_audit, panel_from_frames

RNG = np.random.default_rng(0)
MONTHS = pd.period_range("2000-01", periods=14, freq="M")
ROWS = pd.DataFrame(
    RNG.uniform([-0.1, 1, 0], [0.1, 9, 1], (14 * 20, 3)),
    pd.MultiIndex.from_product([MONTHS, range(20)], names=["date", "id"]),
    ["ret", "cap", "score"],
)
ROWS.loc[RNG.random(len(ROWS)) < 0.1, "ret"] = np.nan


def factors(rows=ROWS, **options):
    return panel_from_frames(rows, units="decimal", excess=False, risk_free=0.001, lag=1, **options)


def test_portfolios_equal_a_slow_transcription():
    wanted = {
        "market": {"weights": "market_cap"},
        "equal": {},
        "sort": {"sort": "score", "long": "low", "share": 0.25, "weights": "cap"},
    }
    panel = factors(panel_factors=wanted, market_cap="cap", screens=["cap > 2"])
    for row, month in enumerate(MONTHS[1:]):
        known = ROWS.loc[month - 1].query("cap > 2").assign(ret=ROWS.loc[month, "ret"] - 0.001)
        position = (known["score"].rank() - 0.5) / len(known)
        sides = [known.dropna(), known[position < 0.25].dropna(), known[position > 0.75].dropna()]
        market, low, high = (np.average(side["ret"], weights=side["cap"]) for side in sides)
        np.testing.assert_allclose(panel["factors"][row], [market, known["ret"].mean(), low - high])
    assert np.isnan(panel["factors"][-1]).all() and "low less high score, 25%" in format_audit(
        panel
    )


def test_ties_stay_together_and_the_extremes_always_count():
    rows = ROWS.fillna(0.0).assign(flag=np.tile(np.arange(20) < 2, 14))
    panel = factors(rows, panel_factors={"flagged": {"sort": "flag"}})
    returns = rows["ret"].unstack().to_numpy()[1:]
    np.testing.assert_allclose(
        panel["factors"][:-1, 0], returns[:, :2].mean(1) - returns[:, 2:].mean(1)
    )


def test_the_panel_starts_when_its_factors_can_be_formed():
    options = {"characteristics": {"old": "lag(score, 3)"}, "panel_factors": {"f": {"sort": "old"}}}
    audit = factors(**options).attrs["audit"]
    assert audit["start"] == "2000-05" and audit["screens"]["eligible"] == 10 * 20
    assert (
        audit["returns"]["stored"] + sum(audit["returns"]["dropped"].values())
        == ROWS["ret"].count()
    )
    with pytest.raises(DataError, match="panel_factors.f has no return in 2000-04"):
        factors(start="2000-03", **options)
    with pytest.raises(DataError, match="min_assets"):
        factors(panel_factors={"market": {"min_assets": 21}})
