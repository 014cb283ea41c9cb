"""What goes wrong in storage, as messages that name the cause and no credential."""

from collections.abc import Iterator
from contextlib import contextmanager

from twopass.errors import StorageError, TwopassError
from twopass.redaction import without_password_of


class AccessError(StorageError):
    """The storage refused a call, or the lock was lost. The data may well be sound."""


class UnreachableError(AccessError):
    """The storage did not answer, so that tidying up would only wait as long again."""


class AbsentError(StorageError, FileNotFoundError):
    """A file that was to be read is not there."""


def access_error(action: str, url: str, error: BaseException) -> AccessError:
    """Return the error to raise for a failed operation. `action`, such as "read", names it."""
    cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    first_line = without_password_of(url, cause).splitlines()[0]
    message = f"Cannot {action} {url}: {first_line.rstrip('.')}."
    if isinstance(error, ConnectionError | TimeoutError):
        return UnreachableError(message)
    return AccessError(message)


@contextmanager
def writing(location: object) -> Iterator[None]:
    """Turn an `OSError` inside the block into an `AccessError` that names the location."""
    try:
        yield
    except TwopassError:
        raise
    except OSError as error:
        raise access_error("write to", str(location), error) from error


@contextmanager
def reading(location: object) -> Iterator[None]:
    """Turn whatever a codec raises inside the block into a `StorageError` about damage."""
    try:
        yield
    except (TwopassError, MemoryError):
        raise
    except Exception as error:
        raise StorageError(f"{location} is damaged or unreadable: {error}") from error


def check_format(found: object, supported: int, what: str) -> None:
    """Refuse a format version that this release does not know. `what` begins the message."""
    if not isinstance(found, int) or found < 1:
        raise StorageError(f"{what} has an unreadable format version, {found!r}.")
    if found > supported:
        raise StorageError(
            f"{what} has format {found}, and this twopass reads up to format {supported}. "
            "Upgrade twopass to open it."
        )
