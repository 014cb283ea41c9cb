"""The groups and columns that the solver has admitted, and the check of all the others."""

from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.jit import kernel
from twopass.two_pass.kernels.simd import load, splat, square_root, store
from twopass.two_pass.kernels.workspaces import Path


@kernel
def clear_working_set(work: Path) -> None:
    """Go to eta = 0, with no working group."""
    work.size = work.n_working = work.n_tracked = work.n_factored = work.n_moving = 0
    for j in range(work.n_columns):
        work.position[j] = -1
    for group in range(work.n_groups):
        work.eta[group], work.is_working[group] = 0.0, 0


@kernel
def _add_column(work: Path, column: int) -> None:
    new, gram, packed = work.size, work.gram, work.packed
    work.size = new + 1
    work.position[column], work.columns[new] = new, column
    row = work.rows[new]
    for j in range(column & ~7, work.n_columns, 8):
        store(row, j, load(gram, (column, j)))
    for j in range(column):
        row[j] = gram[j, column]
    if new & 7 == 0:
        zero = splat(0.0)
        store(work.packed_alpha, new, zero)
        store(work.beta, new, zero)
        store(work.spread, new, zero)
        for k in range(new):
            store(packed, (k, new), zero)
    store(packed, (new, new & ~7), splat(0.0))
    for k in range(new + 1):
        packed[new, k] = packed[k, new] = row[work.columns[k]]
    work.packed_moments[new], work.packed_alpha[new] = work.moments[column], work.alpha[column]


@kernel
def admit(work: Path, group: int) -> None:
    work.is_working[group] = 1
    work.working[work.n_working] = group
    work.n_working += 1
    for member in range(work.starts[group], work.starts[group + 1]):
        column = work.members[member]
        if work.position[column] < 0:
            _add_column(work, column)
        work.places[member] = work.position[column]


@kernel
def admit_breaches(work: Path, limit: float) -> None:
    """Admit each group whose norm exceeds `limit` times its weight."""
    for group in range(work.n_groups):
        if work.norms[group] > limit * work.weights[group] and not work.is_working[group]:
            admit(work, group)


@kernel
def measure_all(work: Path) -> None:
    """Set alpha = c - Q beta on all columns, and every group's norm."""
    alpha, starts, members = work.alpha, work.starts, work.members
    dense.subtract_rows(alpha, work.moments, work.rows, work.beta, work.size, work.n_columns)
    for k in range(work.size):
        work.packed_alpha[k] = alpha[work.columns[k]]
    head = 0.0
    for group in range(work.n_groups):
        last = starts[group + 1] - 1
        if not work.repeats_head[group]:
            head = 0.0
            for member in range(starts[group], last):
                head += alpha[members[member]] * alpha[members[member]]
        work.norms[group] = head + alpha[members[last]] * alpha[members[last]]
    for group in range(0, work.n_groups, 8):
        store(work.norms, group, square_root(load(work.norms, group)))


@kernel
def set_spread(work: Path) -> None:
    """Set D from eta."""
    spread = work.spread
    for k in range(0, work.size, 8):
        store(spread, k, splat(0.0))
    for k in range(work.n_working):
        group = work.working[k]
        eta = work.eta[group]
        for member in range(work.starts[group], work.starts[group + 1]):
            spread[work.places[member]] += eta
