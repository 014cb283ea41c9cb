"""How large an import may be. Each limit lies far above real data, and is checked early."""

from twopass.errors import DataError

FIRST_YEAR = 1700
LAST_YEAR = 2199
ASSETS = 500_000
FACTORS = 100
INSTRUMENTS = 100
CHARACTERISTICS = 500
WINDOW_MONTHS = 600
FORMULA_LENGTH = 1_000
VALUES_IN_MEMORY = 2_000_000_000
LINE_LENGTH = 16_000_000
STREAMED_BYTES = 200_000_000_000
LOADED_BYTES = 2_000_000_000
DOWNLOAD_BYTES = 20_000_000_000
PRICE_FILES = 200_000
PRICE_ARCHIVE_BYTES = 50_000_000_000
# Real prices pack to a tenth of their size at best, so a file that unpacks further is refused.
PACKING_RATIO = 100
# Up to this size a file may unpack, however tightly it is packed.
FREELY_UNPACKED_BYTES = 100_000_000


def most_unpacked(size: int) -> int:
    """Return how many bytes a file of this size may unpack to."""
    return max(PACKING_RATIO * size, FREELY_UNPACKED_BYTES)


def check_limit(count: int, limit: int, what: str, advice: str) -> None:
    """Raise a `DataError` that names `what` and gives `advice`, if `count` is over `limit`."""
    if count > limit:
        raise DataError(f"{what}: {count:,} is over the limit of {limit:,}. {advice}")
