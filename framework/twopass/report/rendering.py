"""A report's figure as PNG, PDF and a light copy for the page.

Most of matplotlib's time goes into finding ticks and measuring text, again for each pass of its
layout and for each format. So the ticks are found once, and the margins are measured once.
"""

import base64
import hashlib
import io
import json
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, WebPImagePlugin  # noqa: F401  (or PIL would load every format to find it)

from twopass.report.figures import style
from twopass.results.run import Run
from twopass.run_folder.manifest import Manifest
from twopass.run_folder.section import Section, Tables
from twopass.storage import Location

_DPI = 180
_PAD = 0.07 * _DPI
_drawing = threading.Lock()  # matplotlib's settings are global


@dataclass(frozen=True)
class Drawing:
    """One figure of one model and split.

    Attributes:
        draw: A function of `twopass.plots`, which lacks only the run, `model`, `split` and `ax`.
        tables: The run's tables that it reads.
        on_page: False for a figure that is only saved as files.
    """

    name: str
    caption: str
    draw: Callable[..., Any]
    tables: Sequence[str]
    on_page: bool = True


@dataclass(frozen=True)
class Rendered:
    """A saved figure: a digest of its inputs and files, and for the page, WebP in base64."""

    digest: str
    image: str


class Extract(Run):
    """As much of a run as one figure needs, which is little to send to a worker."""

    def __init__(self, manifest: Manifest, tables: Tables, model: str, split: str) -> None:
        self._manifest = manifest
        self.tables = tables
        self.model = model
        self.split = split

    @classmethod
    def of(cls, section: Section, drawing: Drawing) -> "Extract":
        manifest = section.manifest.model_copy(update={"cells": (), "tables": {}})
        tables = {name: section.rows(name) for name in drawing.tables}
        return cls(manifest, tables, section.model, section.split)

    def users_text(self) -> str:
        """All the user's names that a figure may show."""
        manifest = self._manifest
        variables = (name for names in vars(manifest.models[self.model]).values() for name in names)
        title = manifest.title_of(self.model, self.split)
        return " ".join(
            [title, *manifest.strategies, *manifest.scoring.get("trading", ()), *variables]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Extract, (self._manifest, self.tables, self.model, self.split)

    def __repr__(self) -> str:
        return f"<Extract of {', '.join(self.tables)}>"


def inputs_of(section: Section, drawing: Drawing) -> str:
    """A text that changes with anything that the figure depends on."""
    manifest = section.manifest
    # Release 1.0's folders lack the newer tables, which follow from their forecasts.
    sources = [
        manifest.tables[name].sha256 if name in manifest.tables else manifest.finished
        for name in drawing.tables
    ]
    settings = manifest.model_dump_json(include={"data", "models", "splits", "scoring"})
    names = list(manifest.strategies)
    return json.dumps([_revision(), settings, names, section.title, drawing.caption, sources])


def digest_on_disk(inputs: str, folder: Location, name: str) -> str | None:
    """What `Rendered.digest` would be if the files that are there came from these inputs."""
    png, pdf = ((folder / f"{name}.{end}").read_if_present() for end in ("png", "pdf"))
    return _digest(inputs, png, pdf) if png and pdf else None


def render(
    extract: Extract, drawing: Drawing, inputs: str, folder: Location, name: str
) -> Rendered:
    """Write the figure into the folder, as PNG and PDF."""
    pdf = io.BytesIO()
    with _drawing, matplotlib.rc_context(_default_style()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as a glyph that no font has
        matplotlib.rcParams["font.family"] = style.font_families(extract.users_text())
        figure = Figure(figsize=style.SIZE, dpi=_DPI)
        canvas = FigureCanvasAgg(figure)
        ax = figure.add_axes((0.14, 0.22, 0.83, 0.69))
        drawing.draw(extract, model=extract.model, split=extract.split, ax=ax)
        _lay_out(figure, ax, canvas.get_renderer())
        canvas.draw()
        size = canvas.get_width_height()
        image = Image.frombuffer("RGBA", size, bytes(canvas.buffer_rgba())).convert("RGB")
        with ThreadPoolExecutor(1) as beside:  # compressing leaves the interpreter free
            compressed = beside.submit(_compress, image, drawing.on_page)
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    png, light = compressed.result()
    (folder / f"{name}.png").write(png)
    (folder / f"{name}.pdf").write(pdf.getvalue())
    return Rendered(_digest(inputs, png, pdf.getvalue()), base64.b64encode(light).decode())


def _compress(image: Image.Image, on_page: bool) -> tuple[bytes, bytes]:
    """The image as PNG, and as a light WebP that is empty unless it is on the page."""
    png, light = io.BytesIO(), io.BytesIO()
    image.save(png, "png", dpi=(_DPI, _DPI), compress_level=2)
    if on_page:
        # Five bits a channel, rounded up so that white stays white. A palette would tint the greys.
        coarse = image.point([level | 7 for level in range(256)] * 3)
        coarse.save(light, "webp", lossless=True, method=1, quality=0)
    return png.getvalue(), light.getvalue()


def _lay_out(figure: Figure, ax: Axes, renderer: Any) -> None:
    """Give the axes all the room that their labels, title and legend leave. In pixels."""

    def extent(artist: Any) -> Any:
        return artist.get_window_extent(renderer)

    def size(text: Any, side: str) -> float:
        return float(getattr(extent(text), side) + _PAD) if text.get_text() else 0.0

    width, height = figure.bbox.size
    below = _PAD + max((size(text, "height") for text in _fix_ticks(ax.xaxis)), default=0)
    beside = _PAD + max((size(text, "width") for text in _fix_ticks(ax.yaxis)), default=0)
    left = beside + size(ax.yaxis.label, "width") + _PAD / 2
    right = 0.85 * _DPI if ax.child_axes and ax.get_frame_on() else 3 * _PAD
    has_offset = bool(ax.yaxis.get_major_formatter().get_offset())  # such as "1e-5", above the axis
    pad = 16 if has_offset else 6
    title = ax.set_title(ax.get_title("left"), loc="left", size="medium", y=1.0, pad=pad)
    top = size(title, "height") + (3 * _PAD if has_offset else _PAD)
    bottom = below + size(ax.xaxis.label, "height") + _PAD / 2
    if legend := ax.get_legend():
        legend.set_loc("lower center")
        legend.set_bbox_to_anchor((0.5, 0.0), figure.transFigure)
        bottom += extent(legend).height + _PAD / 2
    if height - top - bottom < height / 2:  # a sweep's legend needs a taller figure
        height = round(top + bottom + height / 2)
        figure.set_figheight(height / _DPI)
    inner = width - left - right, height - top - bottom
    ax.set_position((left / width, bottom / height, inner[0] / width, inner[1] / height))
    ax.xaxis.set_label_coords(0.5, -below / inner[1])
    ax.yaxis.set_label_coords(-beside / inner[0], 0.5)
    if (excess := extent(title).x1 + _PAD - width) > 0:
        title.set_x(-min(excess, left - _PAD) / inner[0])


def _fix_ticks(axis: Axis) -> list[Any]:
    """Keep the ticks that the axis has now, and return their labels."""
    places = axis.get_majorticklocs()
    formatter = axis.get_major_formatter()
    low, high = sorted(axis.get_view_interval())
    slack = 1e-10 * (high - low)
    labelled = zip(places, formatter.format_ticks(list(places)), strict=True)
    shown = {place: text for place, text in labelled if low - slack <= place <= high + slack}
    fixed = ticker.FixedFormatter(list(shown.values()))
    fixed.set_offset_string(formatter.get_offset())
    axis.set_major_locator(ticker.FixedLocator(list(shown)))
    axis.set_major_formatter(fixed)
    axis.set_minor_locator(ticker.NullLocator())
    return axis.get_majorticklabels()


@cache
def _default_style() -> dict[Any, Any]:
    """Matplotlib's default settings, so that a report looks the same whatever the user's are."""
    with matplotlib.style.context("default"):
        return {key: value for key, value in dict.items(matplotlib.rcParams) if key != "backend"}


@cache
def _revision() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return _digest(matplotlib.__version__, *(path.read_bytes() for path in sources))


def _digest(text: str, *contents: bytes) -> str:
    return hashlib.sha256(b"".join([text.encode(), *contents])).hexdigest()[:20]
