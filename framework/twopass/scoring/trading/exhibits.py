"""The report's tables of trading."""

from collections.abc import Iterator

from twopass.run_folder.section import Section
from twopass.scoring.exhibit import STRATEGY, Column, Exhibit, Topic, table
from twopass.scoring.trading.settings import rules_of
from twopass.scoring.trading.sharpe_tests import NOTHING

TOPIC = Topic(
    key="trading",
    heading="After costs",
    introduction="A rule turns each month's forecasts into positions, before any return is known. "
    "A Sharpe ratio is the mean excess return over its standard deviation, for a year. Net figures "
    "are after the costs of trading. Short sales cost nothing further here.",
    has_time_axis=True,
)
_HEAD = {"trading": Column("Rule"), **STRATEGY}


def exhibits(section: Section) -> Iterator[Exhibit]:
    """The scores, the tests, and the record of the risk model."""
    rules = rules_of(section.manifest.scoring)
    described = " ".join(f"{name}: {rule._in_words()}." for name, rule in rules.items())
    yield table(
        "trading",
        "What trading would have earned",
        f"{described} Low and high bound a 95% interval. Turnover is half of what is bought and "
        "sold a month. At the break-even cost, the net mean is zero. Alpha is that of the net "
        "returns, against the panel's factors.",
        section.rows("trading_scores"),
        {
            **_HEAD,
            "sharpe": Column("Sharpe ratio", ".2f", "sharpe"),
            "net_sharpe": Column("Net", ".2f", "net_sharpe"),
            "net_sharpe_low": Column("Low", ".2f", "net_sharpe_low"),
            "net_sharpe_high": Column("High", ".2f", "net_sharpe_high"),
            "volatility": Column("Volatility (% a year)", ".1%", "volatility"),
            "turnover": Column("Turnover (%)", ".0%", "turnover"),
            "drawdown": Column("Drawdown (%)", ".0%", "drawdown"),
            "break_even_cost": Column("Break-even cost (%)", ".2%", "break_even_cost"),
            "alpha": Column("Alpha (% a month)", ".2%", "alpha"),
            "alpha_t_statistic": Column("Its t-statistic", ".2f", "alpha_t_statistic"),
        },
    )
    tests = section.rows("trading_comparisons")
    is_ahead = (tests["benchmark"] == "") & (tests["mean_difference"] > 0)
    yield table(
        "tests-trading",
        "Tests: after costs",
        f"Each strategy against holding {NOTHING[1:-1]}, and then each pair under one rule. The "
        "p-values are two-sided and unadjusted; the verdict is after Holm's correction.",
        tests[(tests["benchmark"] == "against") | is_ahead],
        {
            **_HEAD,
            "against": Column("Against"),
            "mean_difference": Column("Gap in net Sharpe ratio", ".2f", "mean_difference"),
            "statistic": Column("t-statistic", ".2f", "statistic"),
            "p_value": Column("p-value", ".3f", "p_value"),
            "detectable": Column("Detectable gap", ".2f", "detectable"),
            "verdict": Column("Verdict"),
        },
        folded=True,
    ).capped()
    yield table(
        "risk",
        "How well risk was predicted",
        "The bias statistic is the root mean square of the return over its predicted volatility, "
        "and should be near 1. An optimiser finds the risks that a model lacks, so its own is "
        "higher. The rule optimal corrects its target for that.",
        section.rows("risk_scores"),
        {
            "portfolio": Column("Portfolio"),
            **_HEAD,
            "predicted_volatility": Column("Predicted (% a year)", ".1%", "predicted_volatility"),
            "realized_volatility": Column("Realised (% a year)", ".1%", "realized_volatility"),
            "bias_statistic": Column("Bias statistic", ".2f", "bias_statistic"),
        },
        folded=True,
    )
