"""The reader of each kind of source. A new kind is listed here and in `source.Kind`."""

from twopass.sources.readers import published
from twopass.sources.readers.attributes import AttributeReader
from twopass.sources.readers.base import Reader
from twopass.sources.readers.compustat import CompustatReader
from twopass.sources.readers.crsp import CrspReader
from twopass.sources.readers.crsp_daily import CrspDailyReader
from twopass.sources.readers.french import FrenchPortfolioReader, FrenchReader
from twopass.sources.readers.prices import PricesReader
from twopass.sources.readers.spans import FilingReader, IntervalReader
from twopass.sources.readers.table import TableReader

READERS: dict[str, type[Reader]] = {
    "table": TableReader,
    "attributes": AttributeReader,
    "intervals": IntervalReader,
    "filings": FilingReader,
    "prices": PricesReader,
    "french": FrenchReader,
    "french-portfolios": FrenchPortfolioReader,
    "goyal-welch": published.GoyalWelchReader,
    "fred": published.FredReader,
    "crsp": CrspReader,
    "crsp-daily": CrspDailyReader,
    "compustat": CompustatReader,
    "osap": published.OsapReader,
    "gkx": published.GkxReader,
    "jkp": published.JkpReader,
    "fnw": published.FnwReader,
}
