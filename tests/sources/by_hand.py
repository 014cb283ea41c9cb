"""The paper's characteristics and screens, worked out one cell at a time."""

import math
import statistics

import numpy as np


class ByHand:
    """Each characteristic of one stock for month t. A KeyError means that it has none."""

    def __init__(self, market, permno):
        own = lambda frame: frame[frame["permno"] == permno]  # noqa: E731
        self.months = {row.month: row for row in own(market.monthly).itertuples()}
        self.years = {row.datadate.year: row for row in own(market.annual).itertuples()}
        self.days = {}
        for row in own(market.daily).itertuples():
            self.days.setdefault(row.date.to_period("M"), []).append(row)

    def report(self, t, back=0):
        return self.years[t.year - (1 if t.month >= 7 else 2) - back]

    def compounded(self, t, first, last):
        return math.prod(1 + self.months[t - k].ret for k in range(last, first + 1)) - 1

    def delta_shrout(self, t):
        now, then = self.months[t - 1], self.months[t - 13]
        return now.shrout * now.factor / (then.shrout * then.factor) - 1

    def lme(self, t):
        return self.months[t - 1].price * self.months[t - 1].shrout / 1000

    def lturnover(self, t):
        return self.months[t - 1].volume / (1000 * self.months[t - 1].shrout)

    def r12_2(self, t):
        return self.compounded(t, 12, 2)

    def r12_7(self, t):
        return self.compounded(t, 12, 7)

    def r2_1(self, t):
        return self.months[t - 1].ret

    def delta_so(self, t):
        now, then = self.report(t), self.report(t, 1)
        return math.log(now.csho * now.ajex) - math.log(then.csho * then.ajex)

    def inv(self, t):
        return self.report(t).at / self.report(t, 1).at - 1

    def pm(self, t):
        return self.report(t).oiadp / self.report(t).sale

    def roc(self, t):
        return (self.lme(t) + self.report(t).dltt - self.report(t).at) / self.report(t).che

    def rel_to_high(self, t):
        prices = [day.price / day.factor for k in range(12, 0, -1) for day in self.days[t - k]]
        return prices[-1] / max(prices)

    def tot_vol(self, t):
        return statistics.stdev(day.ret for day in self.days[t - 1])

    def suv(self, t, fit_months=1):
        def design(days):
            x = np.array([[1, max(day.ret, 0), max(-day.ret, 0)] for day in days])
            return x, np.array([day.volume * day.factor for day in days])

        x, volume = design([day for k in range(fit_months) for day in self.days[t - 2 - k]])
        slopes, squares, *_ = np.linalg.lstsq(x, volume)
        x_now, volume_now = design(self.days[t - 1])
        return np.mean(volume_now - x_now @ slopes) / math.sqrt(squares[0] / (len(x) - 3))

    def is_eligible(self, t):
        row = self.months.get(t - 1)
        return bool(
            row
            and math.isnan(row.dlret)
            and row.common
            and row.on_exchange
            and row.sic != 6020
            and row.price >= 5
        )

    def value(self, name, t, **options):
        try:
            return getattr(self, name)(t, **options) if self.is_eligible(t) else np.nan
        except KeyError:
            return np.nan
