"""The memory that the kernels work in, field by field.

Vectors and the rows of matrices are padded with zeros to a multiple of eight entries.
"""

from twopass.contract.status import Status
from twopass.two_pass.compiler.memory import Indices, Matrix, Offsets, Vector, Workspace

# Kernels take plain integers, and no enumerations.
KEPT = int(Status.KEPT)
EXACT_FIT = int(Status.EXACT_FIT)
SINGULAR = int(Status.SINGULAR)
UNDERDETERMINED = int(Status.UNDERDETERMINED)
NOT_CONVERGED = int(Status.NOT_CONVERGED)

# Where the estimate behind the adaptive weights comes from.
NO_START = 0  # the weights are not adaptive
RIDGE_START = 1
GIVEN_START = 2  # Python computes it for each asset

# The stages of the second pass.
POOLED = 0
WEIGHTED = 1
CORRECTED = 2

MONTHS_AT_ONCE = 64  # of the cross products, so that their operands stay in the nearest cache


class AssetSample(Workspace):
    """A block's data, and the observed months of one of its assets."""

    length: int  # T, the months of the window
    n_characteristics: int
    returns: Matrix  # (month, asset)
    characteristics: Matrix  # (month, asset and characteristic)
    asset: int  # the one that the fields below describe
    months: int  # T_i, its observed months
    rows: Indices  # of the observed months
    y: Vector  # its returns in those months
    # A regressor is a series that all assets share, times a *scaler*: a 1 or a characteristic.
    scalers: Matrix  # (observed month, a 1, the characteristics and y)


class LassoPath(Workspace):
    """An overlap group lasso, the rules of the walk along its penalties, and the solver's state.

    Only working groups, those that have broken their condition at some point, take part in a step.
    Their columns are packed in the order in which they came, so that every loop is dense. The
    moving groups are the working ones that are active, or about to be.
    """

    n_columns: int
    n_groups: int
    gram: Matrix  # the upper triangle of Q
    moments: Vector  # c
    starts: Indices  # group g holds members[starts[g]:starts[g + 1]]
    members: Indices
    shares_head: Indices  # whether a group is the one before it, but for its last member
    weights: Vector  # infinite for a group that never enters

    # The rules.
    n_points: int
    grid: Vector  # falling from 1, as shares of the largest useful penalty
    criteria: Matrix  # (length of a history, count of penalised degrees of freedom)
    criterion: int  # the row that applies
    mean_square: float  # of y
    months: int
    count_duplicates: int  # whether a column counts once for each active group
    max_df: float
    patience: int  # how many bad points in a row end the walk
    margin: float  # how far above the best a bad point lies
    tolerance: float
    max_steps: int
    keeps_path: int

    # The results.
    largest_delta: float  # the smallest penalty at which no group is active
    n_solved: int  # the points of the grid that the walk reached
    chosen: Vector  # the coefficients of the chosen point
    path: Matrix  # those of each point, if `keeps_path`
    n_corrections: int
    n_newton_steps: int

    # By column.
    alpha: Vector  # c - Q beta
    position: Indices  # among the working columns, or -1
    places: Indices  # the position of each of `members`, for working groups

    # By working column.
    size: int  # the number of working columns
    columns: Indices  # which they are
    rows: Matrix  # of Q
    packed: Matrix  # Q among the working columns
    packed_moments: Vector
    packed_alpha: Vector
    beta: Vector
    eta_sums: Vector  # the diagonal of D
    n_factored: int
    factor: Matrix  # the Cholesky factor of packed + D^-1
    pivots: Vector  # the reciprocals of its diagonal
    n_tracked: int  # the working columns that `response` covers
    response: Matrix  # P = Q - Q (Q + D^-1)^-1 Q
    response_eta_sums: Vector  # the D at which P holds
    pending: Matrix  # rank-one changes that P has yet to take, as two factors
    pending_scaled: Matrix
    residual: Vector
    change: Vector
    scratch: Vector
    zeros: Vector

    # By group.
    eta: Vector
    eta_before: Vector  # at the point before this one
    eta_before_best: Vector
    norms: Vector  # of alpha_g
    is_working: Indices
    n_working: int
    working: Indices

    # By moving group.
    n_moving: int
    moving: Indices
    is_stale: int  # whether the Hessian or its factor must be computed again
    reach: Matrix  # (moving group, working column): minus a matrix times the group's direction
    solved: Matrix  # its transpose
    hessian: Matrix
    hessian_factor: Matrix
    hessian_pivots: Vector
    scaled_eta: Vector  # delta w_g eta_g, the variable in which a step is taken
    gap: Vector  # the right side of the step's equations, about |alpha_g| - delta w_g
    step: Vector
    target: Vector  # the step if no further group were held at zero
    is_held: Indices  # at zero, within one step


class BlockFit(Workspace):
    """A block's regressions, asset by asset, from the rows to the coefficients.

    The free columns equal `basis.T @ triangle`, and `overlap` is `basis @` the other columns.
    In `x`, `overlap`, `gram` and `scales`, y follows the penalised columns.
    """

    sample: AssetSample
    n_assets: int
    stop: int  # the asset before which a call returns
    n_free: int
    n_columns: int
    free_columns: Matrix  # (month, free column)
    common: Matrix  # (month, penalised column), without its characteristic
    scaler_of: Indices  # each penalised column's place in `sample.scalers`
    basis: Matrix  # (free column, observed month)
    basis_by_month: Matrix
    triangle: Matrix
    independence: float  # the least share of a free column's square that the others leave
    overlap: Matrix
    x: Matrix  # (observed month, penalised column)
    unit_scale: int  # whether columns are scaled to a root mean square of 1
    unit_length: int  # whether columns are scaled for the condition number
    scales: Vector  # what each column was multiplied by: zero for one that is dropped
    gram: Matrix
    moments: Vector
    beta: Vector  # of the scaled columns
    selected: Indices

    # The addresses of entries in other modules, or zero where the fit does without them.
    monomial_products: int
    monomials: int  # and of that one's workspace
    choose_penalty: int
    own_address: int

    # The start, and what the path needs of the asset.
    start_from: int  # NO_START, RIDGE_START or GIVEN_START
    has_start: int  # whether the caller has just given it
    ridge: float
    shares: Vector  # 1/m, for a column in m groups
    factor: Matrix
    pivots: Vector
    scratch: Vector
    start: Vector
    gamma: float
    size_exponent: float
    max_df_share: float
    criterion_of: Indices  # by the number of months
    path: LassoPath

    # The results, by asset.
    status: Indices
    grid_index: Indices
    delta: Vector
    free: Matrix
    penalised: Matrix
    usable: Matrix  # 1 for a column that the free ones do not explain
    condition_number: Vector


class Monomials(Workspace):
    """Cross products as sums of distinct monomials; `model.monomial_plan` explains the scheme."""

    fit: BlockFit
    n_instruments: int
    series: Matrix  # (month, a 1, the instruments and the factors), which all assets share
    n_monomials: int
    n_quadratic: int  # those of degree two at most, which come first
    powers: Indices  # the three series of each monomial
    table: Matrix  # (month, monomial)
    own: Matrix  # (month of a stretch, the characteristics, y and the instruments)
    is_observed: Vector  # by month of a stretch
    n_pairs: int
    pairs: Matrix  # (month of a stretch, a characteristic times another or y)
    # A slot holds an asset's sums, negated: first (entry of `own` and then a 1, monomial), then
    # (quadratic monomial, pair), then a zero.
    slots: Matrix
    pair_sums_start: int
    offsets: Offsets  # into a slot, for the rows of the Gram matrix and then of the free columns
    multipliers: Vector  # 2 for a doubled column, 0 for an unused one

    # What was kept from the window before. Slot 0 is for assets that get none of their own.
    n_slots: int
    window: int  # counts the calls
    length_before: int
    written_in: Indices  # the window in which each slot was last written
    keys: Matrix  # the fingerprint of the data that each slot sums
    key: Vector
    key_weights: Vector  # by month
    slopes: Vector  # each series is now its slope times what it was, plus its shift
    shifts: Vector
    # So a monomial is now the sum of `shares * monomial[sources]`, between two of `term_starts`.
    term_starts: Indices
    sources: Indices
    shares: Vector


class CrossSection(Workspace):
    """A block's share of the second pass's sums."""

    sample: AssetSample
    stage: int  # POOLED, WEIGHTED or CORRECTED
    n_assets: int
    assets: Indices
    n_columns: int
    common: Matrix  # (column, month)
    coefficients: Matrix  # (asset, column)
    is_free: Indices
    scaler_of: Indices
    n_intercept: int
    n_sources: int
    sources: Indices  # (intercept column, source), flat
    targets: Indices
    nu: Vector
    normal: Matrix  # the sum of beta3' w beta3
    right: Vector  # the sum of beta3' w beta1
    bias: Vector  # the bias of nu, times `normal`
    psi: Matrix  # (entry of nu, month): each month's part in the error of nu, times `normal`

    # One asset's selected columns.
    size: int
    selected: Indices
    position: Indices
    x: Matrix  # (selected column, observed month)
    factor: Matrix
    pivots: Vector
    rhs: Vector
    solution: Vector
    residuals: Vector
    influence: Vector
    zeros: Vector
