"""What refits a plug-in and what does not, and that its copy for a worker does the same."""

import functools
import gc
import http.server
import pickle
import sqlite3
import sys
import textwrap
import threading
import types
from pathlib import Path

import pytest

import twopass
from tests.helpers import SPLIT
from twopass.plugins.plugin import Plugin
from twopass.plugins.registry import resolve

HEAD = "import functools, importlib, pathlib, re, threading, pandas as pd, twopass\n"
HEAD += "from dataclasses import dataclass\nR = range(9)\n"
STRATEGY = """
class Mine(twopass.PooledStrategy):
    formula: str = "0"
    def fit(self, block):
        return value(self)
    def forecast(self, month, fitted):
        return fitted
"""
# Each gives the number in place of N, by another road.
ROADS = {
    "a query": "LIMIT = N\ndef value(s): return len(pd.DataFrame({'r': R}).query('r < @LIMIT'))",
    "a built query": "L_1 = N\ndef value(s): return len(pd.DataFrame({'r': R}).query(f'r<@L_{1}'))",
    "eval": "def part(): return N\ndef value(s): return eval('part()')",
    "a cache": "@functools.cache\ndef f(n): return f(n - 1) if n else N\nvalue = lambda s: f(2)",
    "a dispatch": "@functools.singledispatch\ndef f(x): pass\nf.register(int, lambda x: N)\n"
    "value = lambda s: f(0)",
    "a pattern": "P = re.compile('a' * N)\ndef value(s): return len(P.pattern)",
    "a lock": "LOCK, X = threading.Lock(), N\ndef value(s):\n  with LOCK: return X",
    "an enum": "import enum\nclass E(enum.Enum):\n  A = N\ndef value(s): return E.A.value",
    "a dataclass": "@dataclass\nclass C: x: int = N\nvalue = lambda s: C().x",
    "a decorator": "def g(): return N\nh = functools.wraps(g)(lambda: g())\nvalue = lambda s: h()",
}


def answer(plugin):
    with plugin.running() as strategy:
        return strategy.fit(None)


def on_a_worker(plugin):
    return answer(pickle.loads(pickle.dumps(plugin)))


def from_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text))
    return Plugin(resolve(f"{folder / 'mine.py'}:Mine")[1])


@pytest.fixture
def notebook(monkeypatch):
    """Runs a cell, and gives the plug-in as it then is."""
    main = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    exec(HEAD + STRATEGY, vars(main))

    def run(cell, **options):
        exec(cell, vars(main))
        return Plugin(main.Mine(**options))

    return run


@pytest.mark.parametrize("road", ROADS)
def test_every_road_to_a_value_is_in_the_key_and_reaches_a_worker(road, tmp_path, notebook):
    def in_a_file(code):
        return from_files(tmp_path, {"mine.py": HEAD + code + STRATEGY})

    for load in (in_a_file, notebook):
        digests = []
        for number in (1, 1, 2):
            plugin = load(re_number(ROADS[road], number))
            assert answer(plugin) == on_a_worker(plugin) == number
            digests.append(plugin.digest)
        assert digests[0] == digests[1] != digests[2]


def re_number(code, number):
    return code.replace(" N", f" {number}")


def test_an_unrelated_cell_refits_nothing(notebook):
    first = notebook(
        "def value(s):\n  'Uses run().'\n  return len({'mean': 1, 'too short (see run)': 2})"
    )
    assert notebook("mean, run, other = 1, object(), (n for n in [])").digest == first.digest


def test_a_name_in_an_options_formula_counts(notebook):
    code = "def value(s): return s.formula"
    plugins = [
        notebook(f"{code}\ndef winsor(x): return {n}", formula="r ~ winsor(x)") for n in "12"
    ]
    assert plugins[0].digest != plugins[1].digest
    with pickle.loads(pickle.dumps(plugins[1])).running() as strategy:
        assert strategy.fit.__globals__["winsor"](0) == 2


def test_imports_inside_functions_at_any_depth_travel_and_stay_apart(tmp_path):
    def files(number):
        return {
            "mine.py": HEAD + "def value(s):\n  import near\n  return near.value()" + STRATEGY,
            "near.py": "def value():\n  from deep.inner import part\n  return part.value()",
            "deep/inner/__init__.py": "",
            "deep/inner/part.py": "def value():\n  from .. import last\n  return last.N",
            "deep/last.py": f"N = {number}",
        }

    plugins = [from_files(tmp_path / name, files(n)) for name, n in (("a", 1), ("b", 2), ("a", 3))]
    assert [answer(plugin) for plugin in plugins] == [1, 2, 3]
    payloads = [pickle.dumps(plugin) for plugin in plugins]
    for path in tmp_path.rglob("*.py"):
        path.unlink()
    assert [answer(pickle.loads(payload)) for payload in payloads] == [1, 2, 3]
    assert len({plugin.digest for plugin in plugins}) == 3
    assert not {"near", "deep", "deep.last"} & set(sys.modules)


def test_values_that_a_loop_sets_count_and_no_module_runs_again(tmp_path):
    log = str(tmp_path / "runs")
    files = {
        "mine.py": HEAD + "import knobs\ndef value(s): return knobs.read() + knobs.X" + STRATEGY,
        "knobs.py": f"with open({log!r}, 'a') as f: f.write('x')\ndel f\nX = 0\nread = lambda: X",
    }
    strategy, digests = from_files(tmp_path, files).strategy, set()
    for number in (1, 2):
        strategy.fit.__globals__["knobs"].X = number
        digests.add((plugin := Plugin(strategy)).digest)
        assert on_a_worker(plugin) == 2 * number
    assert len(digests) == 2 and (tmp_path / "runs").read_text() == "x"


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        (
            "def value(s): return importlib.import_module('he' + s.formula).N",
            "whose name it builds",
        ),
        (
            "import sqlite3\nDB = sqlite3.connect(':memory:')\n"
            "def value(s): return DB.execute('select 7').fetchone()[0]",
            "Connection",
        ),
    ],
)
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_what_cannot_be_followed_still_runs_and_is_never_reused(tmp_path, code, reason):
    files = {"mine.py": HEAD + code + STRATEGY, "he0.py": "N = 7"}
    first, second = from_files(tmp_path, files), from_files(tmp_path, files)
    assert answer(first) == on_a_worker(first) == 7
    assert reason in first.reasons_to_refit[0] and first.digest != second.digest
    # Python 3.13 warns when it collects an open connection, which would fail a later test.
    for value in gc.get_objects():
        if type(value) is sqlite3.Connection:
            value.close()


def test_a_run_says_why_it_refits(notebook, panel, tmp_path):
    code = "K_1 = 0.01\ndef value(s): return globals()['K_' + '1']\n"
    code += "Mine.forecast = lambda s, month, fitted: [fitted] * len(month.assets)"
    plugin = notebook(code)
    assert on_a_worker(plugin) == 0.01
    run = functools.partial(
        twopass.backtest, panel, plugin.strategy, {"s": SPLIT}, out=tmp_path, report=False
    )
    assert "globals" in run().manifest["notes"][0]
    with pytest.warns(twopass.TwopassWarning, match="fitted afresh in every run, since.*globals"):
        assert run().manifest["work"]["reused"] == 0


class Reader(twopass.PooledStrategy):
    source: Path
    more: list[Path] = []

    def fit(self, block):
        return self.source.read_text()

    def forecast(self, month, fitted):
        raise NotImplementedError


def test_a_folder_counts_by_all_its_files_but_not_by_a_run_inside_it(tmp_path):
    def digest(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        return Plugin(Reader(source="nothing", more=[str(tmp_path)])).digest

    edits = [("a/b/part.0", "1"), ("a/b/part.0", "2"), ("a/.zarray", "2"), ("new", "")]
    digests = [digest(*edit) for edit in edits]
    assert len(set(digests)) == 4
    assert digest("run/fits.zarr/x", "") == digest("run/metrics.csv", "") == digests[-1]


def test_a_url_counts_by_its_content(tmp_path):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *args):
            pass

    with http.server.HTTPServer(
        ("127.0.0.1", 0), functools.partial(Quiet, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        url, digests = f"http://127.0.0.1:{server.server_port}/level", []
        try:
            for text in "112":
                (tmp_path / "level").write_text(text)
                digests.append((plugin := Plugin(Reader(source=url))).digest)
                assert on_a_worker(plugin) == text and str(plugin.strategy.source) == url
        finally:
            server.shutdown()
    assert digests[0] == digests[1] != digests[2]
    assert "cannot be read" in Plugin(Reader(source=Path(url))).reasons_to_refit[0]


def test_a_folder_behind_a_url_counts_by_its_files():
    import fsspec

    def digest(text):
        fsspec.filesystem("memory").pipe_file("/inputs/part/0", text)
        return Plugin(Reader(source="memory://inputs")).digest

    assert digest(b"1") == digest(b"1") != digest(b"2")


def test_an_installed_plug_in_counts_by_its_code_and_its_library_by_name(tmp_path, monkeypatch):
    def plugin(number):
        files = {
            "own_pack/__init__.py": HEAD
            + "from a_library import value"
            + STRATEGY
            + f"X = {number}",
            "a_library.py": "STATE = (n for n in [])\ndef value(s): return bool(STATE)",
            "own_pack-1.dist-info/RECORD": "own_pack/__init__.py,,\n",
            "other_name-1.dist-info/RECORD": "a_library.py,,\n",
        }
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        monkeypatch.delitem(sys.modules, "own_pack", raising=False)
        return Plugin(__import__("own_pack").Mine())

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    first, second = plugin(1), plugin(2)
    assert first.digest != second.digest == plugin(2).digest and not first.reasons_to_refit
    assert on_a_worker(first) is True


def test_a_modules_whole_source_counts(tmp_path):
    code = HEAD + "def value(s): return 1" + STRATEGY
    files = [{"mine.py": "import part\n" + code.replace("return 1", "return part.f()")}] * 2
    parts = [f"import numpy\nnumpy.geterr({n})\nf = lambda: 1" for n in ("", "*()")]
    plugins = [
        from_files(tmp_path, own | {"part.py": p}) for own, p in zip(files, parts, strict=True)
    ]
    assert plugins[0].digest != plugins[1].digest
