"""If another library changes its private parts, twopass refits or says what to install."""

import dis
import pickle

import cloudpickle
import pytest

import twopass
from twopass.contract import pydantic_internals
from twopass.contract.options import Options
from twopass.plugins import bytecode
from twopass.plugins.plugin import Plugin

LEVEL = 3


class Mine(Options):
    def level(self):
        return LEVEL


def test_any_options_travel_to_a_worker():
    plugin = Plugin(Mine())
    assert plugin.has_own_code and not plugin.reasons_to_refit
    with pickle.loads(pickle.dumps(plugin)).running() as copy:
        assert copy.level() == 3


def test_unknown_bytecode_is_a_reason_to_refit(monkeypatch):
    real = dis.get_instructions

    def renamed(code):
        return [step._replace(opname=step.opname.replace("LOAD", "GET")) for step in real(code)]

    monkeypatch.setattr(dis, "get_instructions", renamed)
    bytecode.can_read_bytecode.cache_clear()
    try:
        assert "bytecode" in Plugin(Mine()).reasons_to_refit[0]
    finally:
        bytecode.can_read_bytecode.cache_clear()


@pytest.mark.parametrize(
    ("method", "changed"),
    [
        ("__init__", lambda self, file: pickle.Pickler.__init__(self, file)),
        ("reducer_override", lambda self, value: (type, ("Mine", (), {}))),
    ],
)
def test_a_changed_cloudpickle_gets_a_message(monkeypatch, method, changed):
    monkeypatch.setattr(cloudpickle.Pickler, method, changed)
    with pytest.raises(twopass.StrategyError, match="Install cloudpickle 3.1"):
        Plugin(Mine()).packed()


def test_options_work_without_pydantics_private_namespace(monkeypatch):
    assert pydantic_internals._TAKES_A_NAMESPACE
    monkeypatch.setattr(pydantic_internals, "_TAKES_A_NAMESPACE", False)

    class Plain(Options):
        months: int = 3

    assert Plain(months=4).months == 4
    with pytest.raises(twopass.SettingsError, match="months"):
        Plain(months="4")
