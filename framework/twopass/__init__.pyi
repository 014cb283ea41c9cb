# The public names. `__init__.py` reads this list, and loads each name on first use.

from . import plots
from .compute.cluster import cluster
from .contract.data import Block, FitSize, Month, Rows, Variables, Window
from .contract.scores import CrossSection, Score
from .contract.status import Status
from .contract.strategies import (
    Arrays,
    DerivedStrategy,
    ForecastParts,
    OutsideForecasts,
    OutsideStrategy,
    PerAssetStrategy,
    PooledStrategy,
    Repeat,
    Round,
    Strategy,
    TuningStrategy,
)
from .contract.sums import SharedSums, Spans
from .contract.tables import FitTable, FitView
from .engine.planning.splits import Model, Split
from .errors import (
    ClusterError,
    DataError,
    FitError,
    SettingsError,
    StorageError,
    StrategyError,
    TwopassError,
    TwopassWarning,
)
from .panel.simulate import simulate_panel
from .panel.store import open_panel, save_panel
from .plugins.registry import list_strategies, sweep
from .report.page import write_report
from .results.comparison import Comparison
from .results.fit import Fit
from .results.run import Run, open_run
from .scoring.settings import Scoring
from .scoring.trading.settings import Trading
from .sources import Dialect, import_panel, panel_from_frames, recipe_template
from .two_pass.expected_factors import ExpectedFactors
from .two_pass.model.groups import no_arbitrage_groups
from .two_pass.model.regressors import Regressors
from .two_pass.penalised import PenalisedTwoPass
from .two_pass.strategy import TwoPass
from .version import __version__
from .workflows.backtest import backtest
from .workflows.campaign import run_campaign
from .workflows.check import check_strategy
from .workflows.compare import compare
from .workflows.demo import run_demo
from .workflows.explain import explain
from .workflows.export import export_forecasts
from .workflows.fit import fit, forecast
from .workflows.info import describe_panel
from .workflows.outside import read_forecasts
from .workflows.score import score

__all__ = [
    "Arrays",
    "Block",
    "ClusterError",
    "Comparison",
    "CrossSection",
    "DataError",
    "DerivedStrategy",
    "Dialect",
    "ExpectedFactors",
    "Fit",
    "FitError",
    "FitSize",
    "FitTable",
    "FitView",
    "ForecastParts",
    "Model",
    "Month",
    "OutsideForecasts",
    "OutsideStrategy",
    "PenalisedTwoPass",
    "PerAssetStrategy",
    "PooledStrategy",
    "Regressors",
    "Repeat",
    "Round",
    "Rows",
    "Run",
    "Score",
    "Scoring",
    "SettingsError",
    "SharedSums",
    "Spans",
    "Split",
    "Status",
    "StorageError",
    "Strategy",
    "StrategyError",
    "Trading",
    "TuningStrategy",
    "TwoPass",
    "TwopassError",
    "TwopassWarning",
    "Variables",
    "Window",
    "__version__",
    "backtest",
    "check_strategy",
    "cluster",
    "compare",
    "describe_panel",
    "explain",
    "export_forecasts",
    "fit",
    "forecast",
    "import_panel",
    "list_strategies",
    "no_arbitrage_groups",
    "open_panel",
    "open_run",
    "panel_from_frames",
    "plots",
    "read_forecasts",
    "recipe_template",
    "run_campaign",
    "run_demo",
    "save_panel",
    "score",
    "simulate_panel",
    "sweep",
    "write_report",
]
