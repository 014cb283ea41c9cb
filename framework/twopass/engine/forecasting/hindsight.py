"""Whether a list of stocks from outside was drawn up knowing which of them would have a return."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from twopass.engine.sample import Sample

_CHANCE = 1e-4
_FEWEST_VANISHED = 3
# Of the number that chance would list. A few may slip in, where the user's returns are not ours.
_FEW = 0.05


def count_listed(sample: Sample, rows: range, listed: np.ndarray) -> np.ndarray:
    """Four (month,) counts: stocks with a return, those listed, vanished ones, and those listed.

    A stock vanishes if it can be forecast and had a return the month before, but now has none.
    Without the month before, one that is not yet traded, or long gone, would count too.
    """
    has_return = ~np.isnan(sample.data["returns"].values)
    had_return = np.vstack([np.zeros_like(has_return[:1]), has_return])[rows]
    at_risk = sample.forecastable[rows] & had_return
    stayed = at_risk & has_return[rows]
    vanished = at_risk & ~stayed
    return np.array(
        [own.sum(axis=1) for own in (stayed, stayed & listed, vanished, vanished & listed)]
    )


def hindsight_warnings(counts: Mapping[tuple[str, str, str], np.ndarray]) -> Iterator[str]:
    """A warning on each strategy that shuns the vanished stocks, from its cells' `count_listed`."""
    warned = set()
    for (_, _, strategy), by_month in counts.items():
        stayed, stayed_listed, vanished, vanished_listed = by_month[:, by_month[1] > 0]
        n_vanished = int(vanished.sum())
        n_listed = int(vanished_listed.sum())
        if strategy in warned or n_vanished < _FEWEST_VANISHED:
            continue
        # Without hindsight, a stock that vanishes is as likely to be listed as one that stays.
        expected = float(vanished @ (stayed_listed / (stayed + 1)))
        chance = special.bdtr(n_listed, n_vanished, expected / n_vanished)
        if n_listed <= _FEW * expected and chance < _CHANCE:
            warned.add(strategy)
            yield (
                f"{strategy} seems to list just the stocks whose return followed. In its test "
                f"months, a stock that could be forecast lost its return {n_vanished:,} times. It "
                f"lists {n_listed or 'none'} of these, where chance would give about "
                f"{expected:,.0f}. Nobody knew beforehand which returns would go missing, so "
                "leaving those stocks out is look-ahead. Keep their rows in the file, with the "
                "values that they were given beforehand."
            )
