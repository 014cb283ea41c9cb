"""A whole backtest that needs no download."""

import logging

from twopass.compute.on_demand import Workers, runner_for
from twopass.engine.planning.splits import Split
from twopass.panel.simulate import simulate_panel
from twopass.results.run import Run
from twopass.storage import PathLike
from twopass.workflows.backtest import Backtest

_log = logging.getLogger("twopass")

_STRATEGIES = ("hierarchical", "aogl", "alasso", "time-invariant", "hybrid", "historical-mean")


def run_demo(
    out: PathLike, *, workers: Workers = None, overwrite: bool = False, progress: bool = False
) -> Run:
    """Simulate a panel, and run and trade six strategies over a fixed and an expanding split.

    Args:
        out: The run folder, or its URL.
        workers: As for `run_campaign`.
        overwrite: First delete the fits and results that `out` holds.
        progress: Show progress bars on standard error.

    Examples:
        >>> print(run_demo("runs/demo").summary())  # doctest: +SKIP
    """
    panel, _ = simulate_panel(
        n_assets=600, n_months=480, n_instruments=3, n_characteristics=3, start="1980-01"
    )
    _log.info(
        "The demo's panel is simulated: %(asset)d assets, %(time)d months.", dict(panel.sizes)
    )
    test = ("2010-01", "2019-12")
    splits = {"fixed": Split(test=test), "expanding": Split(test=test, refit_every=12)}
    scoring = {"trading": {"optimal": {"cost": 0.002}}}
    return Backtest(panel, _STRATEGIES, splits, scoring=scoring).run(
        out, runner_for(workers, None, None, progress=progress), report=True, overwrite=overwrite
    )
