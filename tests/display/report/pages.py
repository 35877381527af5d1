"""Reading a report as a browser would, and a fit whose names are awkward."""

from html.parser import HTMLParser

import numpy as np

import lgcpzoo as lz
from tests import zoo

SCRIPT, DOLLARS = "<script>console.error('ran')</script>", r"$5 \frac{ to $9"


class Page(HTMLParser):
    """The elements of some HTML, its text, its sections' text by id, and its tables' rows."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.text, self.sections, self.rows = [], "", {}, []
        self._section, self._in_cell = None, False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag == "section":
            self._section = dict(attributes)["id"]
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self._in_cell = True
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._section:
            self.sections[self._section] = self.sections.get(self._section, "") + data
        if self._in_cell:
            self.rows[-1][-1] += data

    def all(self, tag):
        return [attributes for name, attributes in self.elements if name == tag]

    def numbers(self, label):
        """The numbers in the first row that has this label and more than one value."""
        row = next(row for row in self.rows if row[0] == label and len(row) > 2)
        return [float(cell.replace(",", "")) for cell in row[1:] if cell]


def reported(fit, path, **options):
    fit.report(path, **options)
    return Page(path.read_text("utf-8"))


def awkward_fit():
    """A Poisson fit by maximum likelihood, with a level in each half of a square."""
    window = lz.Window(zoo.WINDOW.geometry.envelope, "EPSG:32632")
    rng = np.random.default_rng(0)
    xy = np.vstack([rng.uniform(0, (20, 40), (30, 2)), rng.uniform((20, 0), 40, (90, 2))])
    soil = lz.Raster([[0, 1], [0, 1]], [10, 30], [10, 30], [DOLLARS, SCRIPT])
    model = lz.models.poisson(lz.PointPattern(xy, window), "~ soil", {"soil": soil}, step=10)
    return zoo.quietly(model, method="mle", draws=200)
