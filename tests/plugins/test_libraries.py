"""An edit to any source file that can change a fit also changes the fit's key."""

import ast
import shutil
import sys
from pathlib import Path

import pytest

import twopass
import twopass_strategies
from tests.helpers import SPLIT
from twopass.plugins import libraries
from twopass.plugins.plugin import Plugin

FRAMEWORK = Path(twopass.__file__).parent
STRATEGIES = Path(twopass_strategies.__file__).parent


def files_imported_by(file):
    for node in ast.walk(ast.parse(file.read_bytes())):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        for name in names:
            if str(name).startswith("twopass."):
                path = FRAMEWORK.joinpath(*name.split(".")[1:])
                yield from filter(Path.is_file, (path.with_suffix(".py"), path / "__init__.py"))


def files_behind_the_estimators():
    """Return the files of the shipped strategies' base classes, and all that those import."""
    classes = [getattr(twopass_strategies, name) for name in twopass_strategies.__all__]
    modules = {base.__module__ for cls in classes for base in cls.__mro__}
    waiting = [Path(sys.modules[name].__file__) for name in modules if name.startswith("twopass")]
    found = set()
    while waiting:
        file = waiting.pop()
        if file not in found:
            found.add(file)
            waiting.extend(files_imported_by(file))
    return found


def files_that_run_in_a_fit(panel):
    """Return the files of every function that runs while the engine fits one window."""
    fitting = str(FRAMEWORK / "engine" / "fitting")
    found = set()

    def note(frame, event, argument):
        file = frame.f_code.co_filename
        if event != "call" or file in found or not file.startswith(str(FRAMEWORK)):
            return
        while frame := frame.f_back:
            if frame.f_code.co_filename.startswith(fitting):
                found.add(file)
                return

    earlier = sys.getprofile()
    sys.setprofile(note)
    try:
        twopass.backtest(panel, "time-invariant", {"s": SPLIT})
    finally:
        sys.setprofile(earlier)
    return set(map(Path, found))


def copy_of(package, folder):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(package, folder / package.name, ignore=ignore)


@pytest.fixture
def framework_copy(tmp_path, monkeypatch):
    """Return a copy of twopass, which `revision` then reads."""
    copy = copy_of(FRAMEWORK, tmp_path)
    monkeypatch.setattr(libraries, "__file__", str(copy / "plugins" / "libraries.py"))
    return copy


def revision():
    return libraries.framework_revision.__wrapped__()


def test_an_edit_to_any_file_that_a_fit_uses_changes_the_revision(panel, framework_copy):
    used = files_behind_the_estimators() | files_that_run_in_a_fit(panel)
    names = [file.relative_to(FRAMEWORK) for file in used if file.is_relative_to(FRAMEWORK)]
    assert {"two_pass", "engine", "contract", "plugins"} <= {name.parts[0] for name in names}
    seen = {revision()}
    for name in names:
        with (framework_copy / name).open("a") as file:
            file.write("EDITED = True\n")
        edited = revision()
        assert edited not in seen, name
        seen.add(edited)


def test_the_revision_is_in_the_key_of_a_fit(panel, tmp_path, monkeypatch):
    def reused(digest):
        monkeypatch.setattr("twopass.engine.planning.plan.framework_revision", lambda: digest)
        run = twopass.backtest(panel, "historical-mean", {"s": SPLIT}, out=tmp_path, report=False)
        return run.manifest["work"]["reused"]

    assert [reused("a"), reused("a"), reused("b")] == [0, 1, 0]


def test_new_and_renamed_files_count_and_the_report_does_not(framework_copy):
    first = revision()
    (framework_copy / "report" / "page.py").write_text("")
    assert revision() == first
    new = framework_copy / "new" / "report" / "a.py"
    new.parent.mkdir(parents=True)
    new.touch()
    second = revision()
    new.rename(new.with_name("b.py"))
    assert len({first, second, revision()}) == 3
    assert all((FRAMEWORK / name).is_dir() for name in libraries.FOLDERS_AFTER_THE_FIT)


def test_an_edit_to_any_shipped_strategy_changes_the_key(tmp_path, monkeypatch):
    copy = copy_of(STRATEGIES, tmp_path)
    strategy = twopass_strategies.HistoricalMean()
    module = sys.modules[type(strategy).__module__]
    monkeypatch.setattr(module, "__file__", str(copy / Path(module.__file__).name))
    files = list(copy.rglob("*.py"))
    keys = set()
    for file in files:
        file.write_text("EDITED = True\n")
        libraries.library_stamp.cache_clear()
        keys.add(Plugin(strategy).digest)
    assert len(keys) == len(files) > 10


def test_a_package_without_its_source_is_refused(tmp_path):
    with pytest.raises(twopass.TwopassError, match="source files .* cannot be found"):
        libraries.source_digest(tmp_path)
