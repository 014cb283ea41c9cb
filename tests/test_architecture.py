"""What docs/architecture.md promises, beyond the contracts of import-linter."""

import ast
import graphlib
import re

import pytest

import twopass
import twopass_strategies
from tests.helpers import ROOT

PACKAGE = ROOT / "framework" / "twopass"
NEUTRAL = ("contract", "plugins", "engine", "compute", "scoring")


def strings_in_code(source):
    """The texts that code can compare with: every string but the docstrings."""
    tree = ast.parse(source)
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    return {
        node.value
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        if id(node) not in docstrings
    }


def names_of_estimators():
    classes = [getattr(twopass_strategies, name) for name in twopass_strategies.__all__]
    names = {text for cls in classes for text in (cls.name, cls.__name__)}
    names |= {"TwoPass", "PenalisedTwoPass", "two_pass"}
    names |= set(twopass.PenalisedTwoPass.model_fields) - set(twopass.PerAssetStrategy.model_fields)
    # The benchmark's label stays. The others are also words of the framework's own.
    return names - {"historical-mean", "df", "groups", "start"}


def test_the_search_for_estimators_finds_one():
    source = '"""aogl"""\nis_constant = kind == "TimeInvariant" or options.get("extrapolate")'
    assert strings_in_code(source) & names_of_estimators() == {"TimeInvariant", "extrapolate"}


@pytest.mark.parametrize("folder", NEUTRAL)
def test_the_framework_detects_no_estimator_by_a_string(folder):
    files = list((PACKAGE / folder).rglob("*.py"))
    names = names_of_estimators()
    found = {path.name: strings_in_code(path.read_bytes()) & names for path in files}
    assert files and {file: texts for file, texts in found.items() if texts} == {}


def test_no_modules_import_each_other_in_a_circle():
    files = {
        re.sub(r"\.__init__$", "", ".".join(path.relative_to(root).with_suffix("").parts)): path
        for root in (ROOT / "framework", ROOT / "strategies")
        for path in root.rglob("*.py")
    }
    imports = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[name] |= {module if module in files else node.module for module in inner}
    assert "twopass.engine.driver" in imports["twopass.workflows.backtest"]
    graphlib.TopologicalSorter(imports).prepare()  # raises CycleError, which names the modules
