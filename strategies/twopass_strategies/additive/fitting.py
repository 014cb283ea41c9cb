"""One window's fit, from the sums of its years."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twopass import Arrays, Block, FitError, Spans, Window
from twopass_strategies.additive.design import NO_PAIRS, Design
from twopass_strategies.additive.pairs import PairScreen, all_pairs_if_few
from twopass_strategies.additive.products import Products, in_folds, products_of, total
from twopass_strategies.additive.ranks import RankScale, quantiles
from twopass_strategies.additive.ridge import PENALTIES, Ridge, adapted_weights, held_out_losses
from twopass_strategies.additive.terms import Centring


def first_design(n_characteristics: int) -> Design:
    """The design that no window's data decide: the curves, and all pairs if there are few."""
    pairs = all_pairs_if_few(n_characteristics)
    return Design(n_characteristics, NO_PAIRS if pairs is None else pairs)


def year_sums(year: Block) -> Arrays:
    """The sums of one year that all refits share, which take the values to be centred ranks."""
    rows = year.rows
    n_characteristics = len(year.characteristic_names)
    scale = RankScale.of_centred_ranks(n_characteristics)
    products = products_of(year, scale, first_design(n_characteristics))
    monthly_means = np.bincount(rows.month, rows.returns, 12) / np.maximum(products.counts, 1)
    return {
        **vars(products),
        "sum_of_means": monthly_means.sum(),
        "quantiles": quantiles(rows.characteristics),
    }


def fit_window(window: Window, spans: Spans) -> Arrays:
    """The curves and surfaces of one window."""
    if len(spans) < 2:
        raise FitError(
            "The penalty is chosen on held-out years, so the window needs returns in at least two "
            f"calendar years, and it has them only in {spans.time[0].astype('datetime64[Y]')}."
        )
    n_characteristics = len(window.characteristic_names)
    design = first_design(n_characteristics)
    folds, scale, mean_return = _read(spans)
    if not scale.is_ranked.all():
        folds = in_folds(products_of(year, scale, design) for year in spans.blocks())
    varies = _varies(folds, design)
    if all_pairs_if_few(n_characteristics) is None:
        design, validation = _with_strongest_pairs(spans, scale, folds, varies)
    else:
        validation = _Validation(folds, design, [design] * len(folds), varies)
    n_folds = len(folds)
    del folds
    first_penalty = validation.best_penalty()
    penalty = validation.best_penalty(first_penalty)
    products = validation.total(design)
    del validation

    ridge = Ridge(products, _prior(products, design, varies, first_penalty))
    coefficients = ridge.coefficients(penalty)
    centring = Centring(design, products)
    curves_se = np.linalg.norm(centring.curves(ridge.error_sources(penalty)), axis=2)
    return {
        "level": mean_return - centring.surface_means(coefficients).sum(),
        "knots": design.knots,
        "curves": centring.curves(coefficients) * varies[:, None],
        "curves_se": curves_se * varies[:, None],
        "pairs": design.pairs,
        "surfaces": centring.surfaces(coefficients),
        "shares": centring.shares(coefficients),
        "penalty": np.asarray(penalty),
        "n_folds": np.asarray(n_folds),
        "n_months": np.asarray(np.count_nonzero(products.counts)),
        "varies": varies,
        "is_ranked": scale.is_ranked,
        "scale_values": scale.values,
        "scale_ranks": scale.ranks,
    }


def _read(spans: Spans) -> tuple[list[Products], RankScale, float]:
    """The shared sums in folds, the window's scale of ranks, and its historical mean."""
    yearly_quantiles = []
    yearly_counts = []
    sums_of_means = []

    def products(sums: Arrays) -> Products:
        yearly_quantiles.append(sums["quantiles"])
        yearly_counts.append(sums["counts"])
        sums_of_means.append(sums["sum_of_means"])
        return Products(sums["gram"], sums["with_returns"], sums["counts"], sums["column_sums"])

    folds = in_folds(map(products, spans))
    scale = RankScale.of_window(np.array(yearly_quantiles), np.sum(yearly_counts, axis=1))
    return folds, scale, np.sum(sums_of_means) / np.count_nonzero(yearly_counts)


def _varies(folds: Sequence[Products], design: Design) -> np.ndarray:
    """(q,), whether a characteristic differs between the assets of some month."""
    squares = sum(np.diag(fold.gram)[: design.n_curve_columns] for fold in folds)
    return np.asarray(np.reshape(squares, (-1, design.n_ramps)).sum(axis=1) > 1e-9)


def _prior(
    products: Products, design: Design, varies: np.ndarray, first_penalty: float | None = None
) -> np.ndarray:
    """The prior whose terms weigh equally, or as a fit with the `first_penalty` suggests."""
    weights = np.concatenate([varies, varies[design.pairs].all(axis=1)])
    if first_penalty is not None:
        weights = adapted_weights(products, design, weights, first_penalty)
    return design.prior(weights)


@dataclass(frozen=True)
class _Validation:
    """The folds' sums under the design `whole`, and the design that each fold scores."""

    folds: Sequence[Products]
    whole: Design
    designs: Sequence[Design]
    varies: np.ndarray

    def best_penalty(self, first_penalty: float | None = None) -> float:
        """The penalty with the least squared error in the held-out folds; the largest of equals."""
        losses = np.zeros(len(PENALTIES))
        for fold, design in zip(self.folds, self.designs, strict=True):
            trained = self.total(design, without=fold)
            prior = _prior(trained, design, self.varies, first_penalty)
            losses += held_out_losses(trained, prior, fold.select(self.whole.columns_of(design)))
        return float(PENALTIES[::-1][losses[::-1].argmin()])

    def total(self, design: Design, *, without: Products | None = None) -> Products:
        """The sums of a design's columns, in all folds or all but one."""
        columns = self.whole.columns_of(design)
        return total(fold for fold in self.folds if fold is not without).select(columns)


def _with_strongest_pairs(
    spans: Spans, scale: RankScale, folds: Sequence[Products], varies: np.ndarray
) -> tuple[Design, _Validation]:
    """The design with the pairs that the curves leave most to, and its validation.

    Each fold is scored with pairs that were chosen without it. Pairs that had seen it would do
    well there by chance alone, and the penalty would come out far too small.
    """
    curves = Design(len(varies), NO_PAIRS)
    penalty = _Validation(folds, curves, [curves] * len(folds), varies).best_penalty()
    coefficients = Ridge(total(folds), curves.prior(varies)).coefficients(penalty)
    screen = PairScreen(spans.blocks(), scale, curves, coefficients)
    chosen, *of_folds = (
        Design(len(varies), screen.strongest(varies, without=fold))
        for fold in (None, *range(len(folds)))
    )
    del screen
    every_pair = np.unique(np.vstack([design.pairs for design in (chosen, *of_folds)]), axis=0)
    whole = Design(len(varies), every_pair)
    wider = in_folds(products_of(year, scale, whole, with_curves=False) for year in spans.blocks())
    for fold, known in zip(wider, folds, strict=True):
        fold.gram[: curves.n_columns, : curves.n_columns] = known.gram
    return chosen, _Validation(wider, whole, of_folds, varies)
