"""Out-of-sample backtests of conditional factor models on unbalanced stock panels.

The public interface is what `__all__` lists, here and in `twopass.plots`. All other modules are
private. Names load on first use, so that the command line starts at once.
"""

import importlib
import logging
from typing import TYPE_CHECKING

from twopass.version import __version__

if TYPE_CHECKING:
    from twopass import plots
    from twopass.engine.cluster import cluster
    from twopass.engine.contract import (
        Arrays,
        DerivedStrategy,
        ForecastParts,
        PerAssetStrategy,
        PooledStrategy,
        Round,
        Strategy,
    )
    from twopass.engine.data import Block, Month, Window
    from twopass.engine.registry import list_strategies
    from twopass.engine.splits import Model, Split
    from twopass.engine.two_pass import PenalisedTwoPass, TwoPass
    from twopass.errors import (
        ClusterError,
        DataError,
        FitError,
        SettingsError,
        StorageError,
        StrategyError,
        TwopassError,
        TwopassWarning,
    )
    from twopass.evaluation.scoring import Scoring
    from twopass.model.groups import no_arbitrage_groups
    from twopass.model.regressors import Regressors
    from twopass.model.status import Status
    from twopass.panel.simulate import simulate_panel
    from twopass.panel.store import open_panel, save_panel
    from twopass.report.page import write_report
    from twopass.results.fit import Fit
    from twopass.results.run import Run, open_run
    from twopass.sources import import_panel, panel_from_frames, recipe_template
    from twopass.workflows.backtest import backtest
    from twopass.workflows.campaign import run_campaign
    from twopass.workflows.check import check_strategy
    from twopass.workflows.demo import run_demo
    from twopass.workflows.fit import fit, forecast
    from twopass.workflows.info import describe_panel

__all__ = [
    "Arrays",
    "Block",
    "ClusterError",
    "DataError",
    "DerivedStrategy",
    "Fit",
    "FitError",
    "ForecastParts",
    "Model",
    "Month",
    "PenalisedTwoPass",
    "PerAssetStrategy",
    "PooledStrategy",
    "Regressors",
    "Round",
    "Run",
    "Scoring",
    "SettingsError",
    "Split",
    "Status",
    "StorageError",
    "Strategy",
    "StrategyError",
    "TwoPass",
    "TwopassError",
    "TwopassWarning",
    "Window",
    "__version__",
    "backtest",
    "check_strategy",
    "cluster",
    "describe_panel",
    "fit",
    "forecast",
    "import_panel",
    "list_strategies",
    "no_arbitrage_groups",
    "open_panel",
    "open_run",
    "panel_from_frames",
    "plots",
    "recipe_template",
    "run_campaign",
    "run_demo",
    "save_panel",
    "simulate_panel",
    "write_report",
]

_HOMES = {
    "engine.cluster": "cluster",
    "engine.contract": (
        "Arrays DerivedStrategy ForecastParts PerAssetStrategy PooledStrategy Round Strategy"
    ),
    "engine.data": "Block Month Window",
    "engine.registry": "list_strategies",
    "engine.splits": "Model Split",
    "engine.two_pass": "PenalisedTwoPass TwoPass",
    "errors": (
        "ClusterError DataError FitError SettingsError StorageError "
        "StrategyError TwopassError TwopassWarning"
    ),
    "evaluation.scoring": "Scoring",
    "model.groups": "no_arbitrage_groups",
    "model.regressors": "Regressors",
    "model.status": "Status",
    "panel.simulate": "simulate_panel",
    "panel.store": "open_panel save_panel",
    "report.page": "write_report",
    "results.fit": "Fit",
    "results.run": "Run open_run",
    "sources": "import_panel panel_from_frames recipe_template",
    "workflows.backtest": "backtest",
    "workflows.campaign": "run_campaign",
    "workflows.check": "check_strategy",
    "workflows.demo": "run_demo",
    "workflows.fit": "fit forecast",
    "workflows.info": "describe_panel",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "plots":
            return importlib.import_module("twopass.plots")
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(f"twopass.{home}"), name)
        raise AttributeError(f"module 'twopass' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
