"""The scores that every run has. Each may use the tables of those before it."""

from twopass.scoring.portfolio.accuracy import PortfolioAccuracy
from twopass.scoring.portfolio.comparisons import PortfolioComparisons
from twopass.scoring.portfolio.returns import PortfolioReturns
from twopass.scoring.scorer import Scorer
from twopass.scoring.sorts.scores import SortedPortfolios
from twopass.scoring.stocks.across import AcrossSections
from twopass.scoring.stocks.comparisons import StockComparisons
from twopass.scoring.stocks.dates import ForecastDates
from twopass.scoring.stocks.deciles import ForecastDeciles
from twopass.scoring.stocks.groups import ScoresByGroup
from twopass.scoring.stocks.r_squared import StockScores
from twopass.scoring.trading.scores import TradingScores

BUILT_IN: tuple[type[Scorer], ...] = (
    ScoresByGroup,
    StockScores,
    StockComparisons,
    ForecastDeciles,
    ForecastDates,
    AcrossSections,
    SortedPortfolios,
    PortfolioReturns,
    PortfolioAccuracy,
    PortfolioComparisons,
    TradingScores,
)
