"""The groups and columns that the solver has admitted, and the check of all the others."""

from twopass.two_pass.compiler.jit import kernel
from twopass.two_pass.compiler.simd import load, splat, square_root, store
from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.workspaces import LassoPath


@kernel
def clear_working_set(work: LassoPath) -> None:
    """Go to eta = 0, with no working group."""
    work.size = work.n_working = work.n_tracked = work.n_factored = work.n_moving = 0
    for j in range(work.n_columns):
        work.position[j] = -1
    for group in range(work.n_groups):
        work.eta[group] = 0.0
        work.is_working[group] = 0


@kernel
def _add_column(work: LassoPath, column: int) -> None:
    """Make a column a working one, and append it to the packed copies of Q, c and alpha."""
    new = work.size
    gram = work.gram
    packed = work.packed
    work.size = new + 1
    work.position[column] = new
    work.columns[new] = column
    row = work.rows[new]
    for j in range(column & ~7, work.n_columns, 8):
        store(row, j, load(gram, (column, j)))
    for j in range(column):
        row[j] = gram[j, column]
    if new & 7 == 0:
        zero = splat(0.0)
        store(work.packed_alpha, new, zero)
        store(work.beta, new, zero)
        store(work.eta_sums, new, zero)
        for k in range(new):
            store(packed, (k, new), zero)
    store(packed, (new, new & ~7), splat(0.0))
    for k in range(new + 1):
        packed[new, k] = packed[k, new] = row[work.columns[k]]
    work.packed_moments[new] = work.moments[column]
    work.packed_alpha[new] = work.alpha[column]


@kernel
def admit(work: LassoPath, group: int) -> None:
    """Make a group a working one, with those of its columns that are not working yet."""
    work.is_working[group] = 1
    work.working[work.n_working] = group
    work.n_working += 1
    for member in range(work.starts[group], work.starts[group + 1]):
        column = work.members[member]
        if work.position[column] < 0:
            _add_column(work, column)
        work.places[member] = work.position[column]


@kernel
def admit_breaches(work: LassoPath, limit: float) -> None:
    """Admit each group whose norm exceeds `limit` times its weight."""
    for group in range(work.n_groups):
        if work.norms[group] > limit * work.weights[group] and not work.is_working[group]:
            admit(work, group)


@kernel
def measure_all(work: LassoPath) -> None:
    """Set alpha = c - Q beta on all columns, and every group's norm."""
    alpha = work.alpha
    starts = work.starts
    members = work.members
    dense.subtract_rows(alpha, work.moments, work.rows, work.beta, work.size, work.n_columns)
    for k in range(work.size):
        work.packed_alpha[k] = alpha[work.columns[k]]
    head = 0.0  # the sum of squares of all but a group's last member, which the next may share
    for group in range(work.n_groups):
        last = starts[group + 1] - 1
        if not work.shares_head[group]:
            head = 0.0
            for member in range(starts[group], last):
                head += alpha[members[member]] * alpha[members[member]]
        work.norms[group] = head + alpha[members[last]] * alpha[members[last]]
    for group in range(0, work.n_groups, 8):
        store(work.norms, group, square_root(load(work.norms, group)))


@kernel
def sum_eta_by_column(work: LassoPath) -> None:
    """Set each working column's D_jj to the sum of eta over the groups that hold it."""
    eta_sums = work.eta_sums
    for k in range(0, work.size, 8):
        store(eta_sums, k, splat(0.0))
    for k in range(work.n_working):
        group = work.working[k]
        eta = work.eta[group]
        for member in range(work.starts[group], work.starts[group + 1]):
            eta_sums[work.places[member]] += eta
