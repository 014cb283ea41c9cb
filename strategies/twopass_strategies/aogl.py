"""The estimator of Bakalli, Guerrier and Scaillet (2022): an adaptive overlap group lasso.

Each asset's excess return follows `R_t = a_t + b_t' f_t + e_t`. The intercept a_t and the loadings
b_t may move with instruments that all assets share, and with the asset's own characteristics.
Written out, that is a regression on some 200 columns, too many for one stock's history. The
estimator selects a few of them for each asset. It selects them in groups, so that a loading moves
with a variable only if the intercept does too, as the absence of arbitrage requires.

These are its steps, each with its file under `twopass/two_pass/`. docs/method.md has the formulas.

1. Scale the instruments, and estimate the factors' expected returns E[f_t] from them by an
   adaptive lasso (`model/factor_means.py`).
2. Form the regressors (`model/regressors.py`) and their overlapping groups (`model/groups.py`).
3. Run the first pass for each asset (`model/first_pass.py`):
   - a ridge regression gives each group g its weight w_g (`kernels/prepare.py`, `kernels/path.py`);
   - `|y - X beta|^2 / T_i + 2 delta sum_g w_g |v_g|` is minimised, where beta is the sum of the
     groups' vectors v_g, on a falling grid of delta (`kernels/newton.py`, `kernels/tracking.py`);
   - Akaike's criterion chooses delta (`kernels/path.py`);
   - the asset is dropped if its selected columns are nearly collinear (`kernels/condition.py`).
4. Run the second pass, a weighted regression of the intercepts' coefficients on the loadings'
   across the assets. It gives nu, and so the risk premia (`model/second_pass.py`).
5. Forecast `a_t + b_t' E[f_t]` (`TwoPass.forecast` in `strategy.py`).

`twopass.PenalisedTwoPass` runs these steps, and its defaults are this estimator. So the class
below only gives it a name. `alasso` and `ogl` each change an option or two.
"""

from typing import ClassVar

from twopass import PenalisedTwoPass


class AOGL(PenalisedTwoPass):
    """Adaptive overlap group lasso, grouped so that no selected model admits arbitrage.

    Examples:
        >>> fit = twopass.fit(panel, AOGL(criterion="bic"))
    """

    name: ClassVar[str] = "aogl"
