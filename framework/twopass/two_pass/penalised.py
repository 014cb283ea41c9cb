"""The two-pass regression with a first pass that selects regressors, by overlap group lasso."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from twopass.two_pass.compiler.native import Entry
from twopass.two_pass.kernels import entries
from twopass.two_pass.model.criteria import CriterionOption, criterion_of
from twopass.two_pass.model.groups import Groups, no_arbitrage_groups, single_columns
from twopass.two_pass.model.regressors import Regressors
from twopass.two_pass.model.solver import Penalty, ols_start
from twopass.two_pass.strategy import TwoPass

GroupsOption = Literal["no-arbitrage", "single"] | Callable[..., Any]
# TOML has no null, so false removes a rule too.
_Removable = BeforeValidator(lambda value: None if value is False else value)


class PenalisedTwoPass(TwoPass):
    """The two-pass regression whose first pass selects each asset's regressors.

    It selects them in groups, by the adaptive overlap group lasso of Bakalli, Guerrier and Scaillet
    (2022); docs/method.md has its formulas. It has the options of `TwoPass`, and those below. An
    option that takes a function replaces one part of the method.

    Attributes:
        groups: The columns that enter together: "no-arbitrage", "single" (one column each), or a
            function from `Regressors` to lists of columns. A column in no group never enters.
        scale_columns: Whether the returns and the penalised columns are scaled to a root mean
            square of 1, after regressing them on the free columns.
        start: The estimate behind the adaptive weights: "ridge", "ols" (of minimum norm), or a
            function from X'X/T, (m, m), X'y/T, (m,), and each column's number of groups, (m,), to
            the m coefficients.
        ridge: The penalty of the ridge start.
        gamma: A group's weight is `size ** size_exponent / |start| ** gamma`.
        size_exponent: See `gamma`. The paper's formula has 0.
        n_deltas: The number of points on the grid of penalties.
        delta_ratio: The grid's smallest penalty over its largest.
        criterion: What chooses the penalty: "aic", "bic", "aicc", or a function from an array of
            degrees of freedom and the number of months to what is added to `T log(RSS / T)`.
        df: What the degrees of freedom count: the selected "columns", or with "duplicated" each
            column once for every active group that holds it.
        max_df_share: The search stops at the first point with more degrees of freedom than this
            share of the months. None or false removes the rule.
        patience: The search stops after this many points in a row whose criterion lies more than
            `margin` above the best. None or false removes the rule.
        margin: See `patience`.
        tolerance: The relative tolerance of the optimality conditions.
        max_steps: The most Newton steps at one point. Beyond it the asset is `not_converged`.

    Examples:
        >>> panel, _ = twopass.simulate_panel(n_assets=50)
        >>> fit = twopass.fit(panel, twopass.PenalisedTwoPass(criterion="bic", extrapolate=False))
        >>> fit.coefficients.dims
        ('asset', 'regressor')
    """

    groups: GroupsOption = "no-arbitrage"
    scale_columns: bool = Penalty.scale_columns
    start: Literal["ridge", "ols"] | Callable[..., Any] = "ridge"
    ridge: float = Field(default=Penalty.ridge, gt=0, allow_inf_nan=False)
    gamma: float = Field(default=Penalty.gamma, ge=0, allow_inf_nan=False)
    size_exponent: float = Field(default=Penalty.size_exponent, allow_inf_nan=False)
    n_deltas: int = Field(default=Penalty.n_deltas, ge=2)
    delta_ratio: float = Field(default=Penalty.delta_ratio, gt=0, lt=1)
    criterion: CriterionOption = "aic"
    df: Literal["columns", "duplicated"] = "columns"
    max_df_share: Annotated[Annotated[float, Field(gt=0)] | None, _Removable] = Penalty.max_df_share
    patience: Annotated[Annotated[int, Field(ge=1)] | None, _Removable] = Penalty.patience
    margin: float = Field(default=Penalty.margin, ge=0)
    tolerance: float = Field(default=Penalty.tolerance, gt=0, lt=1)
    max_steps: int = Field(default=Penalty.max_steps, ge=1)

    def _first_pass_class(self) -> type[TwoPass]:
        return PenalisedTwoPass

    def _kernels(self) -> list[Entry]:
        for_penalty = [entries.choose_penalty]
        if self.conditional:
            for_penalty += [entries.fill_table, entries.monomial_products]
        return [*for_penalty, *super()._kernels()]

    def _penalty(self) -> Penalty:
        named = {"ridge": None, "ols": ols_start}
        return Penalty(
            scale_columns=self.scale_columns,
            start=self.start if callable(self.start) else named[self.start],
            ridge=float(self.ridge),
            gamma=float(self.gamma),
            size_exponent=float(self.size_exponent),
            n_deltas=self.n_deltas,
            delta_ratio=self.delta_ratio,
            criterion=criterion_of(self.criterion),
            count_duplicates=self.df == "duplicated",
            max_df_share=self.max_df_share,
            patience=self.patience,
            margin=float(self.margin),
            tolerance=self.tolerance,
            max_steps=self.max_steps,
        )

    def _groups(self, regressors: Regressors) -> Groups:
        named = {"no-arbitrage": no_arbitrage_groups, "single": single_columns}
        make = self.groups if callable(self.groups) else named[self.groups]
        return [list(group) for group in make(regressors)]
