from xml.etree import ElementTree

import numpy as np
import pytest

import sionna_otfs as so
from sionna_otfs.cli import main
from tests.sweep.fakes import fake_run

SWEEP = {"snr_db": [0, 10], "max_frames": 640}


def curves(speeds, **more):
    return [
        {"label": f"{kind} {detector}, {speed} km/h", "scheme": {"kind": kind}, "detector": {"kind": detector}}
        | {"channel": {"speed_kmh": speed}, **more}
        for speed in speeds
        for kind in ("delay", "doppler")
        for detector in ("ep", "union_bound")
    ]


def joined(axes):
    return [line for line in axes.lines if line.get_linestyle() != "None"]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_colour_is_the_scheme_and_the_line_the_receiver():
    (axes,) = so.plot_results(fake_run({"sweep": SWEEP, "curve": curves([30])})).axes
    colours, dashes, markers = zip(*((x.get_color(), x.get_linestyle(), x.get_marker()) for x in joined(axes)))
    assert colours[0] == colours[1] != colours[2] == colours[3] and dashes == ("-", "--", "-", "--")
    assert markers[1::2] == ("none", "none") and markers[0] != markers[2]


def test_many_curves_get_panels_and_one_legend():
    results = fake_run({"sweep": SWEEP, "curve": curves([3, 30, 300])})
    figure = so.plot_results(results)
    assert [axes.get_title() for axes in figure.axes] == ["3 km/h", "30 km/h", "300 km/h"]
    assert legend(figure) == ["delay ep", "delay union_bound", "doppler ep", "doppler union_bound"]
    (axes,) = so.plot_results(results, panels=False).axes
    assert len({(x.get_color(), x.get_linestyle(), x.get_marker()) for x in joined(axes)}) == 12


def test_the_scenario_sets_the_styles_and_a_rerun_changes_them_without_a_frame(tmp_path):
    own = {"color": "red", "linestyle": ":", "marker": "x", "panel": "Mine", "ylim": [1e-4, 1]}
    scenario = {"sweep": SWEEP, "curve": curves([3])[:1] + curves([30])[:1]}
    before = fake_run(scenario, tmp_path).rows()
    scenario["curve"][1]["plot"], scenario["plot"] = own, {"xlim": [-1, 12]}
    assert fake_run(scenario, tmp_path).rows() == before
    first, second = so.plot_results(so.load_results(tmp_path)).axes
    (line,) = joined(second)
    assert (line.get_color(), line.get_linestyle(), line.get_marker(), second.get_title()) == ("red", ":", "x", "Mine")
    assert first.get_xlim() == second.get_xlim() == (-1, 12) and first.get_ylim() != second.get_ylim() == (1e-4, 1)
    assert main(["plot", str(tmp_path), "--ylim", "1e-3", "0.5", "--one-panel"]) == 0
    assert ElementTree.parse(tmp_path / "ber.svg").getroot().tag.endswith("svg")
    assert main(["plot", str(tmp_path), "--ylim", "0", "1"]) == 2


def test_uncertain_points_are_not_joined_and_bounds_do_not_turn_the_curve_up():
    results = fake_run({"sweep": {"snr_db": [0, 10, 25, 80, 90], "max_frames": 640}})
    rows, figure = results.rows(), so.plot_results(results)
    assert 0 < rows[2]["frame_errors"] < 5 and rows[3]["upper_bound"] and rows[3]["ber_high"] > rows[2]["ber"]
    (axes,) = figure.axes
    assert np.isfinite(joined(axes)[0].get_ydata()).tolist() == [True, True, False, False, False]
    assert [list(line.get_xdata()) for line in axes.lines if line.get_alpha() == 0.3] == [[25]]
    (bounds,) = (line for line in axes.lines if 80 in line.get_xdata() and line.get_marker() == "v")
    heights = bounds.get_transform().transform(bounds.get_xydata())[:, 1]
    assert np.all(heights < axes.transData.transform([25, rows[2]["ber"]])[1]) and len(legend(figure)) == 3


@pytest.mark.parametrize(
    ("key", "value", "fix"),
    [
        ("color", "blurple", "#0072B2"),
        ("linestyle", "wavy", "dashed"),
        ("marker", "circle", '"o"'),
        ("ylim", [0, 1], "above 0"),
        ("xlim", [30, 0], "the lower first"),
        ("xlim", [1], "two numbers"),
        ("colour", "red", "Did you mean color"),
    ],
)
def test_a_bad_style_is_refused_before_the_run(key, value, fix):
    with pytest.raises(so.ScenarioError, match=f"plot.{key} .*{fix}"):
        so.load_scenario({"plot": {key: value}})
