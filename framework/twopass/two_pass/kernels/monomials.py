"""An asset's cross products from sums of distinct monomials, at about half the work of X'X.

`model.monomial_plan` explains the scheme, and `model.window_memo` how one window's sums serve the
next. The *own* sums are monomials times one characteristic, y or one instrument. The *pair* sums
are monomials times a characteristic and either another one or y.
"""

from twopass.two_pass.compiler.jit import entry, kernel
from twopass.two_pass.compiler.memory import Matrix, Vector
from twopass.two_pass.compiler.pointers import as_matrix, corner
from twopass.two_pass.compiler.simd import gather, load, minus_product, splat, store, times
from twopass.two_pass.kernels import dense
from twopass.two_pass.kernels.workspaces import MONTHS_AT_ONCE, Monomials

# The free columns are taken out of the products, not of the rows. That loses as many digits as
# they explain of a column's square, so this is the least share that they must leave.
_SAFE_SHARE = 1e-4


@entry
def fill_table(plan: Monomials) -> int:
    """Set `table` to each monomial's value in each month, once for all assets."""
    powers = plan.powers
    for t in range(plan.fit.sample.length):
        series = plan.series[t]
        for j in range(plan.n_monomials):
            pair = series[powers[3 * j]] * series[powers[3 * j + 1]]
            plan.table[t, j] = pair * series[powers[3 * j + 2]]
    return 0


@kernel
def _accumulate(out: Matrix, height: int, width: int, a: Matrix, b: Matrix, depth: int) -> None:
    """Do `out[:height, :width] -= a[:depth, :height].T @ b[:depth, :width]`."""
    for j in range(0, width, 16):
        for i in range(0, height, 4):
            dense.subtract_products(out, i, j, min(j + 16, width), a, b, depth)


@kernel
def _own_sums(plan: Monomials, sums: Vector) -> Matrix:
    """View the own sums in a slot as a matrix."""
    return as_matrix(sums, 0, dense.padded(plan.n_monomials))


@kernel
def _pair_sums(plan: Monomials, sums: Vector) -> Matrix:
    """View the pair sums in a slot as a matrix."""
    return as_matrix(sums, plan.pair_sums_start, dense.padded(plan.n_pairs))


@kernel
def _row_of_ones(plan: Monomials) -> int:
    """Return the row of the own sums that holds the plain sums of the monomials. It is the last."""
    return (plan.fit.sample.n_characteristics + plan.n_instruments + 4) & ~3


@kernel
def _add_months(plan: Monomials, sums: Vector, done: int) -> None:
    """Add the observed months after the first `done`, in stretches whose gaps count as zeros."""
    sample = plan.fit.sample
    own = plan.own
    pairs = plan.pairs
    ones = _row_of_ones(plan)
    q = sample.n_characteristics
    own_sums = _own_sums(plan, sums)
    while done < sample.months:
        first = sample.rows[done]
        depth = 0
        while done < sample.months and sample.rows[done] < first + MONTHS_AT_ONCE:
            month = sample.rows[done]
            while depth < month - first:
                dense.clear(corner(own, (depth, 0)), 1, ones)
                plan.is_observed[depth] = 0.0
                depth += 1
            for m in range(0, q + 1, 8):
                store(own, (depth, m), load(sample.scalers, (done, m + 1)))
            for s in range(1, plan.n_instruments + 1):
                own[depth, q + s] = plan.series[month, s]
            plan.is_observed[depth] = 1.0
            depth += 1
            done += 1
        for t in range(depth):
            place = 0
            for m in range(q):  # what runs past a characteristic's pairs, the next overwrites
                for k in range(m, q + 1, 8):
                    store(pairs, (t, place + k - m), times(splat(own[t, m]), load(own, (t, k))))
                place += q + 1 - m
        table = corner(plan.table, (first, 0))
        _accumulate(own_sums, ones, plan.n_monomials, own, table, depth)
        _accumulate(_pair_sums(plan, sums), plan.n_quadratic, plan.n_pairs, table, pairs, depth)
        if plan.n_slots > 1:  # only `_rescale` reads these
            plain = own_sums[ones]
            dense.subtract_rows(plain, plain, table, plan.is_observed, depth, plan.n_monomials)


@kernel
def _rescale(plan: Monomials, sums: Vector) -> None:
    """Turn sums in the last window's instruments into sums in this window's."""
    own_sums = _own_sums(plan, sums)
    pair_sums = _pair_sums(plan, sums)
    ones = _row_of_ones(plan)
    starts = plan.term_starts
    sources = plan.sources
    shares = plan.shares
    # Reading the slot once in order brings it from main memory far sooner than the loops below.
    plan.fit.scratch[0] = dense.dot(sums, sums, plan.pair_sums_start)
    # A monomial depends on itself and on earlier ones, so the last goes first.
    for row in range(0, ones + 1, 4):  # four at a time, the last of them repeated if need be
        a, b = own_sums[row], own_sums[min(row + 1, ones)]
        c, d = own_sums[min(row + 2, ones)], own_sums[min(row + 3, ones)]
        for j in range(plan.n_monomials - 1, -1, -1):
            new_a = new_b = new_c = new_d = 0.0
            for term in range(starts[j], starts[j + 1]):
                share = shares[term]
                source = sources[term]
                new_a, new_b = new_a + share * a[source], new_b + share * b[source]
                new_c, new_d = new_c + share * c[source], new_d + share * d[source]
            a[j], b[j], c[j], d[j] = new_a, new_b, new_c, new_d
    for j in range(plan.n_quadratic - 1, -1, -1):
        for k in range(0, plan.n_pairs, 8):
            lanes = splat(0.0)
            for term in range(starts[j], starts[j + 1]):
                source = load(pair_sums, (sources[term], k))
                lanes = minus_product(lanes, splat(-shares[term]), source)
            store(pair_sums, (j, k), lanes)
    for s in range(1, plan.n_instruments + 1):
        values = own_sums[plan.fit.sample.n_characteristics + s]
        for j in range(0, plan.n_monomials, 8):
            lanes = times(load(values, j), splat(plan.slopes[s]))
            store(
                values, j, minus_product(lanes, splat(-plan.shifts[s]), load(own_sums, (ones, j)))
            )


@kernel
def _fingerprint(plan: Monomials, months: int, key: Vector) -> None:
    """Sum each of the asset's series over its first months, with a random weight for each month."""
    sample = plan.fit.sample
    for m in range(0, sample.n_characteristics + 2, 8):
        total = splat(0.0)
        for t in range(months):
            weight = splat(plan.key_weights[sample.rows[t]])
            total = minus_product(total, weight, load(sample.scalers, (t, m)))
        store(key, m, total)


@kernel
def _sum_monomials(plan: Monomials) -> Vector:
    """Return the asset's sums, which continue those of the last window if a slot holds them.

    Otherwise they are summed from the first month, in the slot that was written longest ago.
    """
    sample = plan.fit.sample
    slot = 0
    is_known = False
    done = 0
    while done < sample.months and sample.rows[done] < plan.length_before:
        done += 1
    _fingerprint(plan, done, plan.key)
    oldest = plan.window
    for other in range(1, plan.n_slots):
        if done and plan.written_in[other] == plan.window - 1:
            m = 0
            while m < sample.n_characteristics + 2 and plan.keys[other, m] == plan.key[m]:
                m += 1
            if m == sample.n_characteristics + 2:
                slot = other
                is_known = True
                break
        if plan.written_in[other] < oldest:
            slot = other
            oldest = plan.written_in[other]
    sums = plan.slots[slot]
    if is_known:
        _rescale(plan, sums)
    else:
        dense.clear(_own_sums(plan, sums), _row_of_ones(plan) + 1, plan.n_monomials)
        dense.clear(_pair_sums(plan, sums), (plan.n_quadratic + 3) & ~3, plan.n_pairs)
    _add_months(plan, sums, done if is_known else 0)
    _fingerprint(plan, sample.months, plan.keys[slot])
    plan.written_in[slot] = plan.window
    return sums


@kernel
def _look_up_row(
    plan: Monomials, sums: Vector, row: int, start: int, scale: float, out: Vector
) -> None:
    """Look up one row of the cross products in the sums, from column `start` on, and scale it."""
    n = plan.fit.n_columns
    first = row * dense.padded(n + 1)
    for j in range(start, n + 1, 8):
        values = times(gather(sums, plan.offsets, first + j), load(plan.multipliers, j))
        store(out, j, times(values, splat(scale)))


@entry
def monomial_products(plan: Monomials) -> int:
    """Set the cross products as `prepare.direct_products` does, and return 1.

    Return 0 if rounding would show in them. The caller must then compute them directly.
    """
    fit = plan.fit
    n = fit.n_columns
    n_free = fit.n_free
    raw = fit.pivots
    gram = fit.gram
    overlap = fit.overlap
    negated = fit.x
    if fit.independence < _SAFE_SHARE:
        return 0
    sums = _sum_monomials(plan)
    for k in range(n_free):
        _look_up_row(plan, sums, n + k, 0, -1.0, overlap[k])
        for j in range(k):
            fit.scratch[j] = fit.triangle[j, k]
        dense.subtract_rows(overlap[k], overlap[k], overlap, fit.scratch, k, n + 1)
        for j in range(0, n + 1, 8):
            value = times(load(overlap, (k, j)), splat(1.0 / fit.triangle[k, k]))
            store(overlap, (k, j), value)
            store(negated, (k, j), times(value, splat(-1.0)))
    raw[n] = gram[n, n] = -dense.dot(fit.sample.y, fit.sample.y, fit.sample.months)
    for i in range(0, n + 1, 4):
        for row in range(i, min(i + 4, n)):
            _look_up_row(plan, sums, row, i & ~7, plan.multipliers[row], gram[row])
            raw[row] = gram[row, row]
        dense.subtract_products(gram, i, i & ~7, n + 1, negated, overlap, n_free)
    for j in range(n + 1):
        if not gram[j, j] <= _SAFE_SHARE * raw[j]:  # both are negated
            return 0
    return 1
