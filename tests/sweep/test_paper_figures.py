"""Figures for a paper: their sizes, fonts and styles, pgfplots, and curves from elsewhere."""

import functools
import io
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_pdf import PdfPages

import sionna_otfs as so
from sionna_otfs.cli import main
from tests.support import ROOT
from tests.sweep.fakes import fake_run
from tests.sweep.latex import LABELS, typeset

STORED = ROOT / "docs" / "results"


def test_no_way_of_saving_gives_a_type_3_font():
    figure = so.plot_results(so.load_results(STORED / "quickstart"), size="one-column", select="EP")
    files = [io.BytesIO() for _ in range(4)]
    with PdfPages(files[0]) as pages:
        pages.savefig(figure)
    figure.set_layout_engine("none")  # once is enough
    figure.canvas.print_figure(files[1], format="pdf")
    figure.savefig(files[2], format="eps")
    figure.savefig(files[3], format="pdf")
    assert not any(re.search(rb"/Type3|/FontType 3", file.getvalue()) for file in files)
    assert b"/CIDFontType2" in files[3].getvalue() and b"/MediaBox [ 0 0 252 " in files[3].getvalue()
    assert matplotlib.rcParams["pdf.fonttype"] == 3 and not figure.axes[0].get_title()


@pytest.mark.parametrize("other", [{"metric": "nmse"}, {"select": "smoothed"}])
def test_a_curve_looks_the_same_in_all_plots_of_a_run(other):
    results = so.load_results(STORED / "estimation-snr")
    whole, part = (
        {label: style for _, curves in so.plot_results(results, **options).panels for label, _, style in curves}
        for options in ({}, other)
    )
    assert 1 < len(part) < len(whole) and part.items() <= whole.items()


def test_pgfplots_gets_the_data_the_labels_and_a_published_curve(tmp_path):
    curves = [{"label": label, "plot": {"panel": label[0] * (number > 1)}} for number, label in enumerate(LABELS)]
    results = fake_run({"sweep": {"snr_db": [0, 10, 25, 80], "max_frames": 640}, "curve": curves}, tmp_path)
    (tmp_path / "fig8.csv").write_text("snr_db,ber\n3,0.0123\n9,4.5e-7\n")
    options = ["--size", "two-column", "--published", f"Qian, k = 1={tmp_path / 'fig8.csv'}"]
    assert main(["plot", str(tmp_path), "--out", str(tmp_path / "ber.tex"), *options]) == 0
    text, row = (tmp_path / "ber.tex").read_text(), results.rows()[1]
    (line, *_) = (np.array(line.split(), float) for line in text.splitlines() if line.startswith("10 "))
    assert line == pytest.approx([10, row["ber"], row["ber"] - row["ber_low"], row["ber_high"] - row["ber"]])
    assert "3 0.0123\n9 4.5e-07\n" in text and "ymin=1.5e-07" in text and text.count(r"\begin{axis}") == 3
    assert r"\addlegendentry{50\% \& \$x\_1}" in text and r"\addlegendentry{Qian, k = 1}" in text
    typeset(tmp_path / "ber.tex", "pgfplots")


@functools.cache
def quickstart():
    return so.load_results(STORED / "quickstart")


def read(tmp_path, text):
    """By label, the points of the published curves that a plot shows."""
    (tmp_path / "a.csv").write_text(text, "utf-8")
    ((_, curves),) = so.plot_results(quickstart(), select="EP", published=tmp_path / "a.csv").panels
    return {label: (points.x.tolist(), points.y.tolist()) for label, points, _ in curves[1:]}


@pytest.mark.filterwarnings("ignore:.*(line 7 on is left out|one definition of the SNR)")
@pytest.mark.parametrize(
    "text",
    [
        "0, 0.1\n2.5, 0.002\n",
        "\ufeffFigure 8\r\n\r\nSNR (dB);BER\r\n2,5;2,0E-03\r\n0;0,1\r\n;\r\nRead off the plot\r\n",
        "# snr ber\n0 1e-1\n2.5   2e-3\n5 0\n7 NaN\n",
        "BER\tEb/N0\n10^-1\t0 dB\n2 x 10^-3\t2.5 dB\n",
        ",snr_db,ber,frames\n0,0,0.1,64\n1,2.5,0.002,640\n",
        'x,"BER [%]"\n0,10\n"2.5","0.2"\n',
        "SNR,BER\ndB,%\n0,10\n2.5,0.2\n",
        "SNR per bit,BER\n0,0.1\n2.5,0.002\n",
        "snr,ber,note\n0,0.1,first\n2.5,0.002,last\n",
    ],
)
def test_one_curve_as_people_write_it(text, tmp_path):
    assert read(tmp_path, text) == {"a": ([0, 2.5], pytest.approx([0.1, 0.002]))}


@pytest.mark.filterwarnings("ignore:.*as merged cells are")
@pytest.mark.parametrize(
    "text",
    [
        "SNR,MP,ML\n0,0.1,0.2\n5,0.01,\n",
        "curve,snr_db,ber,ber_low,bler\nMP,0,0.1,0.09,1\nML,0,0.2,0.1,1\nMP,5,0.01,0.009,0.5\n",
        "MP,,ML,\nX,Y,X,Y\n0,0.1,0,0.2\n5,0.01,,\n",
        "snr_db,detector,ber\n0,MP,0.1\n5,MP\u00a0,0.01\n0,ML,0.2\n",
        "snr_db,detector,ber\n-,,-\n0,MP,0.1\n0,ML,0.2\n5,MP,0.01\n",
        "MP,0,0.1\nML,0,0.2\nMP,5,0.01\n",
        "Detector,SNR,BER\nMP,0,0.1\n,5,0.01\nML,0,0.2\n",
    ],
)
def test_several_curves_in_a_file(text, tmp_path):
    assert read(tmp_path, text) == {"a, MP": ([0, 5], [0.1, 0.01]), "a, ML": ([0], [0.2])}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("text", "curves"),
    [
        ("SNR,30,300\n0,0.1,0.2\n", {"30": ([0], [0.1]), "300": ([0], [0.2])}),
        ("3,,120,\nX,Y,X,Y\n1,0.3,2,0.4\n6,0.02,,\n", {"3": ([1, 6], [0.3, 0.02]), "120": ([2], [0.4])}),
        ("snr,Union bound,EP\n0,40,0.3\n9,0.2,0.1\n", {"Union bound": ([0, 9], [40, 0.2]), "EP": ([0, 9], [0.3, 0.1])}),
        ("snr,EP\n0,0.99\n1,1.004\n2,0.7\n", {"EP": ([0, 1, 2], [0.99, 1.004, 0.7])}),
        ("snr,EP\n0,0.3\n8,0.01\n4,0.1\n", {"EP": ([0, 4, 8], [0.3, 0.1, 0.01])}),
        (
            "snr,rx,ber\n0,one tap,0.3\n1,EP,0.2\n4,one\u00a0tap,0.1\n",
            {"one tap": ([0, 4], [0.3, 0.1]), "EP": ([1], [0.2])},
        ),
    ],
)
def test_names_that_are_numbers_rates_above_one_and_rows_in_any_order(text, curves, tmp_path):
    assert read(tmp_path, text) == {f"a, {label}": points for label, points in curves.items()}


def test_a_rate_far_above_one_that_is_not_named_a_bound_is_drawn_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="a, Theory exceeds 1.*per cent"):
        assert read(tmp_path, "snr,Theory\n0,12\n9,0.5\n") == {"a, Theory": ([0, 9], [12, 0.5])}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line with two numbers"),
        ("snr,ber\n0,-1\n5,-3\n", "Line 2: '-1' is not a valid BER"),
        ("0.1,0\n0.01,5\n", "Column 1 is taken for the SNR, but seems to hold rates"),
        ("snr,ber\n0,20\n5,3\n", "Line 2: '20' is not a valid BER"),
        ("snr,ber\n0,0,1\n5,0,01\n", "decimal marks"),
        ("0,0.1,0.2\n5,0.01,0.02\n", "3 columns of numbers and no headings"),
        ("snr,bler\n0,0.1\n", "the plot shows the BER"),
        ("snr,ber\n0,0.1\n5,O.01\n9,0.001\n", "Line 3: ber is 'O.01'"),
        ("snr,ber\n0,0.1\n0,0.2\n", "second value at 0"),
        ("snr,ber\n0,inf\n", "not a finite"),
        ("snr,ber\nn/a,0.1\n5,0.01\n", "Line 2: snr is 'n/a'"),
        ("snr,ber\n#DIV/0!,0.1\n5,0.01\n", "Line 2: snr is '#DIV"),
        ("# A\n0 0.1\n4 0.01\n\n\n# B\n1 0.07\n5 0.003\n", "starts anew on line 7.*curve,snr_db,ber"),
        ("0,0.1\n4,0.01\n1,0.2\n5,0.05\n", "starts anew on line 3"),
        ("snr,kmh,ber\n0,3,.1\n1,90,.2\n4,3,.01\n5,90,.05\n8,3,.001\n", "zigzag"),
        ("SNR,0,5,10\nEP,0.2,0.03,0.001\nMP,0.3,0.08,0.02\n", "a column for the x axis.*not a row"),
        ("Scheme,0,5\nEP,0.2,0.03\nMP,0.3,0.08\n", "Column 2 is taken for the SNR"),
        ("Scheme,SNR=0,SNR=5\nEP,0.2,0.03\nMP,0.3,0.08\n", "Column 2 is taken for the SNR"),
        ("curve,snr,ber\nEP,0,0.1\nEP,5,0.01\nTotal,5,0.11\n", "Line 4: curve is 'Total'"),
        ("curve,snr,ber\nEP,0,0.1\nep,5,0.01\n", "'EP' on line 2 and 'ep' on line 3"),
        ("snr EP MP\n0 0.1 0.2\n5 0.05\n", "Line 3 has 2 cells for 3 columns"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(text, message, tmp_path):
    with pytest.raises(so.ScenarioError, match=f"a.csv: .*{message}"):
        read(tmp_path, text)


def test_a_published_curve_joins_the_legend_and_another_snr_earns_a_warning(tmp_path):
    (tmp_path / "theirs.csv").write_text("Eb/No (dB),BER\n0,0.1\n")
    with pytest.warns(UserWarning, match="one definition of the SNR"):
        figure = so.plot_results(so.load_results(STORED / "quickstart"), published=tmp_path / "theirs.csv")
    assert [text.get_text() for text in figure.legends[0].get_texts()][:4] == ["MLJSAPD", "CMPD", "EP", "theirs"]
