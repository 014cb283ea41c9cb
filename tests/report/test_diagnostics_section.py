import numpy as np
import pytest
from matplotlib.figure import Figure

import twopass
from tests.helpers import FIXTURES, SPLIT, small_panel
from twopass.report import two_pass_diagnostics as diagnostics


@pytest.fixture(scope="module")
def run():
    panel = small_panel(n_assets=60, time_varying_share=0)
    rng = np.random.default_rng(0)
    panel["returns"].values[:] += 0.08 * np.outer(rng.normal(size=180), rng.normal(size=60))
    return twopass.backtest(panel, ["time-invariant", "hybrid", "aogl"], twopass.Split(**SPLIT))


def test_the_section_says_what_was_found_and_shows_both_estimates(run):
    section = run._section(None, None)
    ols, penalised = diagnostics.sentences(section)
    assert ols.startswith("time-invariant, hybrid: ")
    assert "does not reject no arbitrage" in ols
    assert "1 omitted factor" in ols
    assert penalised.startswith("aogl: No result: the first pass is penalised")
    estimates = list(diagnostics.tables(section))[1]
    nu, fit = estimates.frame.query("Parameter == 'nu'"), run.fit("time-invariant")
    np.testing.assert_allclose(nu["Uncorrected"], fit.nu[:, 0])
    np.testing.assert_allclose(nu["Corrected"], fit.nu_corrected[:, 0])
    assert "Quote the corrected" in estimates.note


def test_the_figure_draws_the_eigenvalues_of_a_run_or_a_fit(run):
    table = run.fit("hybrid").omitted_factors
    for source in (run, run.fit("hybrid")):
        values, threshold = diagnostics.omitted_factors(source, ax=Figure().subplots()).lines
        np.testing.assert_allclose(values.get_ydata(), 100 * table["eigenvalue"])
        np.testing.assert_allclose(threshold.get_ydata(), 100 * table["threshold"][0])
    with pytest.raises(twopass.SettingsError, match="OLS first pass"):
        diagnostics.omitted_factors(run.fit("aogl"))


def test_a_run_of_the_first_release_asks_to_be_run_again():
    old = twopass.open_run(FIXTURES / "format-1" / "run")
    section = old._section(None, None)
    assert "Run it again" in diagnostics.sentences(section)[0]
    assert not [*diagnostics.tables(section), *diagnostics.drawings(section)]
