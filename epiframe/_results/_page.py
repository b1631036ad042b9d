"""Write a figure as one HTML page that needs no network, with every frame of its sliders."""

import io
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiframe._results._axes import tidy
from epiframe._results._storage import replacing

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

_ALL_FRAMES = 10_000
_ICONS = re.compile(r'<link rel="[\w-]*icon"[^>]*href="https:[^>]*>')


def save_page(figure: "Dimensioned", title: str, path: str | os.PathLike[str]) -> None:
    import panel as pn
    from bokeh.core.validation import warnings
    from bokeh.core.validation.check import silenced
    from bokeh.document import Document
    from bokeh.models import Plot
    from bokeh.resources import INLINE
    from panel.io.embed import embed_state
    from panel.io.model import add_to_doc
    from panel.io.save import save
    from pyviz_comms import Comm

    pane = pn.pane.HoloViews(figure, widget_location="top_left")
    document = Document()
    page = io.StringIO()
    sliding = bool(len(pane.widget_box))
    # Bokeh takes a figure with a fixed frame, whose outer size follows, for one without a size.
    with pn.config.set(embed=sliding), silenced(warnings.FIXED_SIZING_MODE):
        root = pane.layout.get_root(document, Comm())
        _inline_stylesheets(root)
        for panel in root.select({"type": Plot}):
            panel.output_backend = "canvas"  # WebGL leaves specks on flat stretches of a line.
            tidy(panel)
        if sliding:
            embed_state(pane.layout, root, document, _ALL_FRAMES, _ALL_FRAMES, progress=False)
        else:
            add_to_doc(root, document, True)
        save(document, page, title, INLINE)
    with replacing(path) as temporary:
        temporary.write_text(_ICONS.sub("", page.getvalue(), 2), encoding="utf-8")


def _inline_stylesheets(root: Any) -> None:
    """Panel links its styles from a CDN even with inline resources, and waits for them to load."""
    from bokeh.models import InlineStyleSheet
    from panel.io.resources import CDN_DIST, DIST_DIR

    def inlined(sheet: object) -> object:
        url = getattr(sheet, "url", "")
        if not url.startswith(CDN_DIST):
            return sheet
        file = Path(DIST_DIR, url.removeprefix(CDN_DIST).partition("?")[0])
        return InlineStyleSheet(css=file.read_text(encoding="utf-8"))

    for model in root.references():
        if getattr(model, "stylesheets", None):
            model.stylesheets = list(map(inlined, model.stylesheets))
