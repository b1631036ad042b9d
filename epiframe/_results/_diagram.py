"""The diagram of a model: a box for each state, and an arrow with its rate for each flow.

Lengths are in pixels. A rate goes where it covers nothing. One that has no such place, or is long,
gets a number and is listed below.
"""

import itertools
import re
import textwrap
import unicodedata
from typing import TYPE_CHECKING, Any

import numpy as np

from epiframe._errors import InputError
from epiframe._model._formula import Formula
from epiframe._model._model import Model
from epiframe._model._typeset import GREEK
from epiframe._results import _plotting as plotting
from epiframe._results._arrows import Arrow, arrows
from epiframe._results._placing import places

if TYPE_CHECKING:
    from holoviews.core import Dimensioned

_MOST_STATES = 60
_LONGEST_LABEL = 26
_LONGEST_NOTE = 400
# Of a character of a rate and of a name, and of a line.
_CHARACTER = 7.0
_NAME_CHARACTER = 9.0
_LINE = 17.0
_BOX_HEIGHT = 36.0
_ROW = 135.0
_STUB = 42.0
_APART = 7.0
_HEAD = 9.0
_MARGIN = 15.0
_INK = "#333333"
_FILLS = ("#DCEEF8", "#FBDCC3")


def diagram(model: Model) -> "Dimensioned":
    states = model.system.states
    names = [field.name for field in states]
    if len(names) > _MOST_STATES:
        raise InputError(
            f"A diagram has up to {_MOST_STATES} states, and this model has {len(names)}."
        )
    terms: dict[str, str] = {}
    found = [arrow._replace(rate=_pretty(arrow.rate)) for arrow in arrows(model, terms)]
    titles = [_pretty(f.name) + f"[{', '.join(f.dims)}]" * bool(f.dims) for f in states]
    sheet = _Sheet(names, titles, found)
    notes = sheet.label([arrow.rate for arrow in sheet.arrows])
    notes += [f"{name} = {_pretty(text)}" for text, name in terms.items()]
    notes += _definitions(model, " ".join(arrow.rate for arrow in found))
    sheet.list_below(notes)
    return sheet.figure(
        model.name, [_FILLS[bool(model.system.infected[states.index(n)].any())] for n in names]
    )


def _definitions(model: Model, rates: str) -> list[str]:
    """Of the outputs and the delays that the rates read."""
    definition = model._definition
    structure = model.system.structure
    read = set(re.findall(r"\w+", rates))
    texts = {n: f"{structure.sources[n]}, delayed" for n in definition.delays}
    texts |= {
        n: str(o.function) for n, o in definition.outputs.items() if isinstance(o.function, Formula)
    }
    return [_pretty(f"{name} = {text}") for name, text in texts.items() if _pretty(name) in read]


def _pretty(text: str) -> str:
    def letter(found: re.Match[str]) -> str:
        word = found[0]
        case = "SMALL" if word.islower() else "CAPITAL"
        return unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('MBD', 'MD')}")

    text = re.sub(rf"(?<!\w)({'|'.join(GREEK)})(?![^\W\d_])", letter, " ".join(text.split()))
    return text.replace("**", "^").replace("*", "·").replace("`", "")


class _Sheet:
    def __init__(self, names: list[str], titles: list[str], found: list[Arrow]) -> None:
        number = {name: k for k, name in enumerate(names)}
        inner = [a for a in found if a.source and a.target and a.source != a.target]
        edges = [(number[str(a.source)], number[str(a.target)]) for a in inner]
        self._titles = titles
        self._halves = (
            np.array([(max(_NAME_CHARACTER * len(t) + 16, 48), _BOX_HEIGHT) for t in titles]) / 2
        )
        widest = max((len(a.rate) for a in inner if len(a.rate) <= _LONGEST_LABEL), default=0)
        column = 2 * self._halves[:, 0].max() + max(_CHARACTER * widest + 30, 120)
        self._centres = places(len(names), edges) * [column, -_ROW]
        self._boxes = list(np.hstack([self._centres - self._halves, self._centres + self._halves]))
        self._lines = [self._between(i, j, (j, i) in edges) for i, j in edges]
        self.arrows = inner + [a for a in found if a not in inner]
        for arrow in self.arrows[len(inner) :]:
            self._lines.append(
                self._stub(number[str(arrow.source or arrow.target)], arrow.source is None)
            )
        self._texts: list[tuple[float, float, str]] = []
        self._notes: list[tuple[float, float, str]] = []

    def _rim(self, node: int, way: np.ndarray, aside: Any = 0.0) -> np.ndarray:
        """Where a line from beside a box's centre leaves it."""
        with np.errstate(divide="ignore"):
            reach = (self._halves[node] + 2 - np.sign(way) * aside) / np.abs(way)
        return self._centres[node] + aside + way * reach.min()

    def _between(self, i: int, j: int, both_ways: bool) -> np.ndarray:
        way = self._centres[j] - self._centres[i]
        way /= np.hypot(*way)
        aside = both_ways * _APART * np.array([-way[1], way[0]])
        return np.array([self._rim(i, way, aside), self._rim(j, -way, aside)])

    def _stub(self, node: int, inwards: bool) -> np.ndarray:
        """A short arrow to or from outside, on the clearest side. Births come from above."""
        angles = np.radians(
            [90, 180, 135, 45, 225, 315, 270, 0]
            if inwards
            else [270, 90, 315, 225, 45, 135, 0, 180]
        )
        options = []
        for rank, way in enumerate(np.c_[np.cos(angles), np.sin(angles)].round(9)):
            line = self._rim(node, way) + np.outer([0, _STUB], way)
            gaps = np.hypot(*(self._points() - line[1]).T) if self._lines else [np.inf]
            options.append((min(np.min(gaps), _STUB) - rank, rank, line))
        line = max(options, key=lambda option: (option[0], -option[1]))[2]
        return line[::-1] if inwards else line

    def _points(self) -> np.ndarray:
        return np.vstack(
            [np.linspace(a, b, 2 + int(np.hypot(*(b - a)) / 4)) for a, b in self._lines]
        )

    def label(self, rates: list[str]) -> list[str]:
        """Place each rate, and return the notes for those that had no room."""
        points = self._points() if self._lines else np.empty((0, 2))
        notes: list[str] = []
        for line, rate in zip(self._lines, rates, strict=True):
            covered, text, box = self._best(line, rate, points)
            if covered or len(rate) > _LONGEST_LABEL:
                _, text, box = self._best(line, f"({len(notes) + 1})", points)
                notes.append(f"{text}  {rate}")
            self._boxes.append(box)
            self._texts.append(((box[0] + box[2]) / 2, (box[1] + box[3]) / 2, text))
        return notes

    def _best(self, line: np.ndarray, text: str, points: np.ndarray) -> tuple[int, str, Any]:
        """How much the best place beside a line covers, and the box there."""
        half = np.array([_CHARACTER * len(text) + 4, _LINE]) / 2
        way = line[1] - line[0]
        length = np.hypot(*way)
        across = np.array([-way[1], way[0]]) / length
        centres = [
            line[0] + share * way + side * across * (np.abs(across) @ half + 4)
            for share, side in itertools.product((0.5, 0.35, 0.65, 0.2, 0.8), (1, -1))
        ]
        if length < _STUB + 1:  # Beyond its outer end.
            inwards = (
                np.hypot(*(self._centres - line[1]).T).min()
                < np.hypot(*(self._centres - line[0]).T).min()
            )
            out = way / length * (-1 if inwards else 1)
            centres.insert(0, line[int(not inwards)] + np.sign(out.round(6)) * (half + 2))
        boxes = np.array(self._boxes)
        # Beside another line, it would be taken for that one's.
        others = points[np.abs((points - line[0]) @ across) > 1]
        options = []
        for centre in centres:
            low, high = centre - half, centre + half
            covered = ((points > low) & (points < high)).all(axis=1).sum()
            covered += 10 * ((boxes[:, 2:] > low) & (boxes[:, :2] < high)).all(axis=1).sum()
            near = ((others > low - _LINE) & (others < high + _LINE)).all(axis=1).sum()
            options.append((int(covered), int(near), np.r_[low, high]))
        covered, _, box = min(options, key=lambda option: option[:2])
        return covered, text, box

    def _extent(self) -> tuple[np.ndarray, np.ndarray]:
        corners = np.vstack([np.reshape(self._boxes, (-1, 2)), *self._lines])
        return corners.min(axis=0), corners.max(axis=0)

    def list_below(self, notes: list[str]) -> None:
        (left, bottom), (right, _) = self._extent()
        width = int(max(right - left, 560) / _CHARACTER)
        for note in notes:
            note = note if len(note) < _LONGEST_NOTE else f"{note[:_LONGEST_NOTE]}..."
            for line in textwrap.wrap(note, width, subsequent_indent=" " * 6):
                self._notes.append((left, y := bottom - _LINE * (len(self._notes) + 2), line))
                self._boxes.append(
                    np.array([left, y - _LINE / 2, left + _CHARACTER * len(line), y])
                )

    def figure(self, title: str, fills: list[str]) -> "Dimensioned":
        hv = plotting._holoviews()
        heads = []
        for tail, tip in self._lines:
            way = _HEAD * (tip - tail) / np.hypot(*(tip - tail))
            across = 0.45 * np.array([-way[1], way[0]])
            heads.append(np.array([tip, tip - way + across, tip - way - across]))
        boxes = [(*box, fill) for box, fill in zip(self._boxes, fills, strict=False)]
        names = [(*centre, text) for centre, text in zip(self._centres, self._titles, strict=True)]
        layers = [
            hv.Path(self._lines).opts(color=_INK, line_width=1.3),
            hv.Polygons(heads).opts(color=_INK, line_color=_INK),
            hv.Rectangles(boxes, vdims="fill").opts(color="fill", line_color=_INK),
            hv.Labels(names).opts(text_font_size="15px", text_color="black"),
            hv.Labels(self._texts).opts(text_font_size="13px", text_color="black"),
            hv.Labels(self._notes).opts(
                text_font_size="13px", text_color="black", text_align="left"
            ),
        ]
        low, high = self._extent()
        low, high = low - _MARGIN, high + _MARGIN
        width, height = (high - low).astype(int).tolist()
        frame = {
            "frame_width": width,
            "frame_height": height,
            "xlim": (low[0], high[0]),
            "ylim": (low[1], high[1]),
        }
        bare: dict[str, Any] = {
            "xaxis": None,
            "yaxis": None,
            "show_grid": False,
            "show_legend": False,
            "hooks": [],
        }
        return plotting.style(
            hv.Overlay([layer for layer in layers if len(layer)]), title, **frame, **bare
        )
