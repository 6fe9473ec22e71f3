import io
import warnings

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

import sionna_otfs as so
from sionna_otfs.report import figure
from sionna_otfs.report.plots import save_plots
from sionna_otfs.report.terminal import columns, plain
from tests.support import DATA

CHINESE = "误码率"


def write_font(path, characters):
    pen = TTGlyphPen(None)
    pen.moveTo((100, 0))
    for corner in ((500, 700), (900, 0)):
        pen.lineTo(corner)
    pen.closePath()
    builder, names = FontBuilder(1000), [".notdef", "triangle"]
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap(dict.fromkeys(map(ord, characters), "triangle"))
    builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (1000, 100)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Triangles", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)


@pytest.fixture
def installed(monkeypatch):
    """The files of the machine's fonts: none at first, whatever this machine has."""
    files, manager = [], font_manager.fontManager
    monkeypatch.setattr(manager, "ttflist", [font for font in manager.ttflist if "mpl-data" in font.fname])
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    figure._add_new_fonts.cache_clear()
    yield files
    figure._add_new_fonts.cache_clear()


@pytest.fixture
def results():
    results = so.load_results(DATA / "results-0.1")
    results.title, results.curves[0].label = CHINESE, f"{CHINESE}, ε = 0.1"
    return results


def test_a_font_that_has_the_labels_is_used(installed, results, tmp_path, caplog):
    write_font(tmp_path / "triangles.ttf", CHINESE)
    installed.append(str(tmp_path / "triangles.ttf"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        (drawn := so.plot_results(results)).savefig(io.BytesIO(), format="pdf")
    assert drawn.axes[0].title.get_family() == ["sans-serif", "Triangles"] and "findfont" not in caplog.text


def test_without_one_there_is_one_warning(installed, results, tmp_path):
    with pytest.warns(UserWarning, match=f"No installed font has the characters {CHINESE}, ") as caught:
        save_plots(results, tmp_path)
    assert len([one for one in caught if one.category is UserWarning]) == 1 and (tmp_path / "ber.pdf").exists()


def test_columns_line_up_on_a_terminal():
    assert plain(columns([[CHINESE, "1"], ["e\u0301", "2"]])) == f"{CHINESE}  1\ne\u0301       2"
