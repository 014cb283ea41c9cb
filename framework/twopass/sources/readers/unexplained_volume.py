"""Standardised unexplained volume, from each month's sums over its days."""

import numpy as np

from twopass.sources.files.fields import RowBatch
from twopass.sources.readers.rows import look_up

_ROUNDING = 1e-10


def volume_terms(returns: np.ndarray, volume: np.ndarray) -> RowBatch:
    """Return what each day adds to its month's sums: nothing, if it lacks its return or volume."""
    known = ~np.isnan(returns) & (volume >= 0) & (volume < np.inf)
    gain = np.where(known, np.maximum(returns, 0), 0.0)
    loss = np.where(known, np.maximum(-returns, 0), 0.0)
    volume = np.where(known, volume, 0.0)
    return {
        "days": known.astype(np.int32),
        "gain": gain,
        "loss": loss,
        "volume": volume,
        "gain*gain": gain * gain,
        "loss*loss": loss * loss,
        "volume*volume": volume * volume,
        "gain*volume": gain * volume,
        "loss*volume": loss * volume,
    }


def unexplained_volume(sums: RowBatch, fit_months: int, min_days: int) -> np.ndarray:
    """Return each month's mean volume less its prediction, over the residuals' standard deviation.

    `sums` holds the monthly totals of `volume_terms`, and the sorted "key" of each asset and month.
    The regression of volume on a constant, gains and losses is fitted on the `fit_months` before.
    """
    keys = sums["key"]
    # Each earlier month's row, or -1 where there is none.
    rows = [
        np.nan_to_num(look_up(keys, np.arange(len(keys)), keys - back), nan=-1).astype(int)
        for back in range(1, fit_months + 1)
    ]

    def earlier(name: str) -> np.ndarray:
        """Add up one of the sums over the months on which the regression is fitted."""
        total = np.zeros(len(keys))
        for own in rows:
            values = sums[name][own]
            total += np.where((own < 0) | np.isnan(values), 0, values)
        return total

    n = earlier("days")
    gain = earlier("gain")
    loss = earlier("loss")
    volume = earlier("volume")
    gain_squares = earlier("gain*gain")
    loss_squares = earlier("loss*loss")
    volume_squares = earlier("volume*volume")

    # These are sums of products about the means. No day has both a gain and a loss.
    gain_gain = gain_squares - gain * gain / n
    loss_loss = loss_squares - loss * loss / n
    gain_loss = -gain * loss / n
    gain_volume = earlier("gain*volume") - gain * volume / n
    loss_volume = earlier("loss*volume") - loss * volume / n
    volume_volume = volume_squares - volume * volume / n

    determinant = gain_gain * loss_loss - gain_loss**2
    gain_slope = (gain_volume * loss_loss - loss_volume * gain_loss) / determinant
    loss_slope = (loss_volume * gain_gain - gain_volume * gain_loss) / determinant
    residual_squares = volume_volume - gain_slope * gain_volume - loss_slope * loss_volume

    days = sums["days"]
    predicted = (
        volume / n
        + gain_slope * (sums["gain"] / days - gain / n)
        + loss_slope * (sums["loss"] / days - loss / n)
    )
    surprise = (sums["volume"] / days - predicted) / np.sqrt(residual_squares / (n - 3))
    has_enough_days = (n >= min_days * fit_months) & (days >= min_days)
    is_identified = determinant > _ROUNDING * gain_squares * loss_squares
    has_residuals = residual_squares > _ROUNDING * volume_squares
    return np.where(has_enough_days & is_identified & has_residuals, surprise, np.nan)
