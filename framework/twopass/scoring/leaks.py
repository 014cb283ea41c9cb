"""Scores that are too good to be true, and the characteristics that may have leaked the future."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from twopass.compute.runner import Runner
from twopass.contract.tables import CELL_COLUMNS, Table
from twopass.engine.blocks import BlockedPanel, BlockSource, characteristic_of, sample_of
from twopass.run_folder.manifest import Manifest
from twopass.run_folder.section import Tables
from twopass.scoring.statistics.ranks import ratio
from twopass.scoring.stocks.losses import CROSS_SECTION, TIMING

# Several times what any published monthly forecast of stocks achieves.
TOO_GOOD_R2 = 0.05
TOO_GOOD_CORRELATION = 0.25
TOO_GOOD_TIMING = 0.25
_SURE = 3.0  # standard errors, so that luck on few stocks or months raises no alarm

LEAK_SUSPECTS = Table(
    name="leak_suspects",
    description="For a score that is too good to be true, the correlation of one of the model's "
    "characteristics with the return of the same month.",
    columns={**CELL_COLUMNS, "characteristic": "text", "correlation": "ratio"},
)


def too_good(tables: Tables, manifest: Manifest) -> pd.DataFrame:
    """The out-of-sample rows of `stock_scores` that no honest forecast reaches.

    The column `sign` names the score that gives each row away.
    """
    scores = tables["stock_scores"]
    scores = scores[~scores["split"].isin(manifest.in_sample_splits)]
    sure = {
        (test.model, test.split, test.strategy, test.loss)
        for name in ("stock_comparisons", "timing_comparisons")
        for test in tables[name].itertuples()
        if test.benchmark == "against" and test.statistic > _SURE
    }
    signs = []
    for row in scores.itertuples():
        cell = row.model, row.split, row.strategy
        error = row.rank_correlation_sd / np.sqrt(max(row.n_months, 1))
        if np.isnan(error):
            error = 1 / np.sqrt(max(row.n, 1))
        if row.r2_cross_section > TOO_GOOD_R2 and (*cell, CROSS_SECTION) in sure:
            signs.append("r2_cross_section")
        elif abs(row.rank_correlation) > max(TOO_GOOD_CORRELATION, 2 * _SURE * error):
            signs.append("rank_correlation")
        elif row.r2_timing > TOO_GOOD_TIMING and (*cell, TIMING) in sure:
            signs.append("r2_timing")
        else:
            signs.append("")
    scores = scores.assign(sign=signs)
    return scores[scores["sign"] != ""]


def leak_suspects(
    tables: Tables, manifest: Manifest, panel: BlockedPanel, runner: Runner
) -> pd.DataFrame:
    """The table `LEAK_SUSPECTS`. The panel is read only if some score is too good to be true."""
    cells = too_good(tables, manifest)[list(CELL_COLUMNS)].to_dict("records")
    rows = [
        {**cell, "characteristic": name}
        for cell in cells
        for name in manifest.models[cell["model"]].characteristics
    ]
    names = list(dict.fromkeys(row["characteristic"] for row in rows))
    correlations = _same_month_correlations(panel, names, runner) if names else {}
    return LEAK_SUSPECTS.from_rows(
        {**row, "correlation": correlations[row["characteristic"]]} for row in rows
    )


def _same_month_correlations(
    panel: BlockedPanel, names: Sequence[str], runner: Runner
) -> dict[str, float]:
    """Each characteristic's correlation with the return of the month that it is meant to precede.

    Both are taken less their month's mean, over all the panel's stock-months.
    """
    with runner.stage("Looking for a leak", len(panel)):
        parts = [
            runner.submit(_monthly_sums, panel.argument(i, runner), list(names), work=1)
            for i in range(len(panel))
        ]
        sums = runner.result(runner.reduce(_add, parts))
    count = np.maximum(sums["n"], 1)

    def about_means(first: str, second: str) -> np.ndarray:
        return np.asarray((sums[first + second] - sums[first] * sums[second] / count).sum(axis=1))

    spread = np.sqrt(np.maximum(about_means("x", "x") * about_means("y", "y"), 0.0))
    return dict(zip(names, ratio(about_means("x", "y"), spread), strict=True))


def _monthly_sums(block: BlockSource, names: list[str]) -> dict[str, np.ndarray]:
    """A block's (characteristic, month) sums of characteristics x, returns y and products."""
    sample = sample_of(block, keep=False)
    data = sample.data
    sums: dict[str, list[np.ndarray]] = {}
    for name in names:
        values = characteristic_of(sample, name)
        known = ~np.isnan(values + data["returns"].values)
        x = np.where(known, values, 0.0)
        y = np.where(known, data["returns"].values, 0.0)
        terms = {"n": known, "x": x, "y": y, "xx": x * x, "yy": y * y, "xy": x * y}
        for key, term in terms.items():
            sums.setdefault(key, []).append(term.sum(axis=1))
    return {key: np.array(rows, dtype=float) for key, rows in sums.items()}


def _add(*parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {key: np.sum([part[key] for part in parts], axis=0) for key in parts[0]}
