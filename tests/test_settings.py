"""Messages about settings name the key as the user wrote it."""

from collections.abc import Sequence

import pytest

from twopass.errors import SettingsError
from twopass.settings import Settings


class Window(Settings):
    months: int = 60


class Study(Settings):
    window: Window | None = None
    others: Sequence[Window] = ()
    named: dict[str, Window | str] | None = None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": {"months": "6"}}, "window.months should be a valid integer, not '6'."),
        ({"window": {"month": 6}}, "unknown key 'window.month'. Did you mean 'months'?"),
        ({"others": [{}, {"month": 6}]}, "unknown key 'others.2.month'. Did you mean 'months'?"),
        ({"named": {"a": {"month": 6}}}, "unknown key 'named.a.month'. Did you mean 'months'?"),
    ],
)
def test_an_error_in_a_nested_table_keeps_its_place(options, message):
    """This fails if pydantic stops heeding the private mark on `Settings.__init__`."""
    with pytest.raises(SettingsError) as caught:
        Study(**options)
    assert str(caught.value) == f"Study: {message}"
