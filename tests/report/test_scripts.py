"""Labels in scripts other than Latin. A raw warning fails any test."""

import io
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

import mortgp as mg
from mortgp.forecast import Section
from mortgp.report import plots, summary
from mortgp.report.page import forecast_page

LABELS = {"lung": "肺の癌", "stomach": "위 암"}


@pytest.fixture(autouse=True)
def install(tmp_path, monkeypatch):
    """A machine with matplotlib's fonts alone, and a function that installs one of triangles."""
    manager, own = font_manager.fontManager, Path(matplotlib.get_data_path())
    monkeypatch.setattr(manager, "ttflist", [x for x in manager.ttflist if own in Path(x.fname).parents])
    monkeypatch.setattr("mortgp.report.plots.fonts.findSystemFonts", lambda: map(str, tmp_path.glob("*.ttf")))

    def write(letters, weight=400):
        name, pen, font = f"{tmp_path.name}_{weight}", TTGlyphPen(None), FontBuilder(1000)
        pen.moveTo((0, 0)), pen.lineTo((500, 800)), pen.lineTo((1000, 0)), pen.closePath()
        glyphs = dict.fromkeys([".notdef", "triangle"], pen.glyph())
        font.setupGlyphOrder(list(glyphs))
        font.setupCharacterMap(dict.fromkeys(map(ord, letters), "triangle"))
        font.setupGlyf(glyphs)
        font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
        font.setupHorizontalHeader(ascent=800, descent=-200)
        font.setupNameTable({"familyName": name, "styleName": "Regular", "psName": name})
        font.setupOS2(usWeightClass=weight)
        font.setupPost()
        font.save(tmp_path / f"{name}.ttf")

    return write


@pytest.fixture(scope="module")
def fitted(whole):
    frame = whole.to_frame().replace({"cause": LABELS})
    return mg.models.create("lee_carter").fit(mg.MortalityData.from_frame(frame))


def saved_texts(figure, kind="png"):
    figure.savefig(io.BytesIO(), format=kind, dpi=30)
    return {text.get_text() for text in figure.findobj(Text)}


def clusters():
    names = list(LABELS.values())
    return plots.dendrogram(pd.DataFrame([[0.0, 1], [1, 0]], names, names))


def test_numbers_stand_for_labels_until_a_font_is_installed(install, tmp_path, caplog):
    settings = dict(matplotlib.rcParams.copy())
    (tmp_path / "broken.ttf").write_text("no font")
    figure = clusters()
    assert {"[1]", "[2]"} <= saved_texts(figure)
    (notice,) = caplog.messages
    assert "fonts-noto-cjk" in notice and "[1] is 肺の癌, [2] is 위 암" in notice

    install("肺の癌"), install("위암", weight=500)
    caplog.clear()
    for kind in ("png", "pdf", "svg"):
        assert set(LABELS.values()) <= saved_texts(clusters(), kind)
    assert not caplog.messages and dict(matplotlib.rcParams.copy()) == settings


def test_titles_and_legends_are_numbered_where_a_font_has_only_some_labels(fitted, install):
    install("위암")
    for figure in (plots.fan_chart(fitted.forecast(1, draws=10)), plots.loading_chart(fitted)):
        assert {"SIM_EAST/male/[1]", "SIM_EAST/male/위 암"} <= saved_texts(figure)


def test_a_page_gives_one_notice_and_a_key_for_each_plot(fitted, caplog):
    own = Figure(figsize=(1, 1))
    own.suptitle("心疾患")
    page = forecast_page(fitted, fitted.forecast(0, draws=10), sections=[Section("Own", figure=lambda: own)])
    assert sum("font" in message for message in caplog.messages) == 1
    assert page.count("[1] is 肺の癌, [2] is 위 암.") == 3 and page.count("[1] is 心疾患.") == 1


def test_a_text_table_lines_up_with_wide_letters_and_marks():
    table = pd.DataFrame({"series": ["東京都", "Oslo", "กรุง"], "死亡": [1, 22, 333]})
    assert summary.as_text(table, 3).splitlines() == [
        "  series  死亡",
        "  東京都     1",
        "  Oslo      22",
        "  กรุง      333",
    ]


def test_labels_name_exported_files(tmp_path):
    labels = ["東京都/区部", "กรุงเทพ", "癌" * 100 + "甲", "癌" * 100 + "乙"]
    table = pd.DataFrame({"region": labels, "age": 60, "age_width": 1, "year": 2020, "q": 0.01})
    files = mg.demography.export_q(table[:2], tmp_path / "q.xml")
    assert [file.name for file in files] == ["q_東京都_区部.xml", "q_กรุงเทพ.xml"]
    assert len({file.read_bytes() for file in mg.demography.export_q(table, tmp_path / "q.xml")}) == 4
