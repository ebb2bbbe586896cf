"""Oversized inputs and typos are refused before they take memory."""

import zipfile

import pandas as pd
import pytest
import xlsxwriter

import mortgp as mg
from mortgp.models import LeeCarter
from mortgp.readers.decoding import limits
from tests.readers.saving import save

ROWS = [["age", "year", "rate"], *([age, 2000, 0.1] for age in range(50))]


def test_a_file_is_refused_by_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100)
    with pytest.raises(mg.MortgpError, match=r"t\.csv has \d+ bytes, and the limit is 100"):
        mg.read_table(save(tmp_path / "t.csv", ROWS))


@pytest.mark.parametrize(
    ("suffix", "limit", "message"),
    [
        ("xlsx", "MAX_UNZIPPED_BYTES", "unpacks to"),
        ("parquet", "MAX_UNZIPPED_BYTES", "unpacks to"),
        ("csv", "MAX_TABLE_CELLS", "has 153 cells"),
        ("parquet", "MAX_TABLE_CELLS", "has 150 cells"),
    ],
)
def test_content_is_refused_by_its_size(tmp_path, monkeypatch, suffix, limit, message):
    file = tmp_path / f"t.{suffix}"
    pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_parquet(file) if suffix == "parquet" else save(file, ROWS)
    monkeypatch.setattr(limits, limit, 100)
    with pytest.raises(mg.MortgpError, match=rf"t\.{suffix}: .*{message}"):
        mg.read_table(file)


def test_a_zip_member_is_refused_by_its_size(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "hmd.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for kind in ("Deaths", "Exposures"):
            archive.writestr(f"AAA/{kind}_1x1.txt", " " * 10_000)
    monkeypatch.setattr(limits, "MAX_UNZIPPED_BYTES", 5000)
    with pytest.raises(mg.MortgpError, match="unpacks to 10,000 bytes"):
        mg.read_hmd(tmp_path)


def test_a_stray_cell_in_the_far_corner_of_a_sheet(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "age")
        sheet.write("XFD10000", "stray")
    with pytest.raises(mg.MortgpError, match="spans 163,840,000 cells"):
        mg.read_table(tmp_path / "t.xlsx")


def test_a_sparse_table_cannot_ask_for_a_huge_grid(tmp_path):
    rows = [[f"c{i}", i % 100, 1500 + i, 0.1] for i in range(1000)]
    with pytest.raises(mg.MortgpError, match="limit of 50,000,000 cells"):
        mg.read_table(save(tmp_path / "t.csv", [["country", *ROWS[0]], *rows]))


def test_typos_in_years_and_horizons(tmp_path):
    with pytest.raises(mg.MortgpError, match="year is outside 1500-2500 in line 52"):
        mg.read_table(save(tmp_path / "t.csv", [*ROWS, [70, 20120, 0.1]]))
    data = mg.read_table(save(tmp_path / "t.csv", ROWS), years=(2000, 20120))
    assert data.grid.years == range(2000, 2001)
    model = LeeCarter().fit(mg.simulate(countries="SIM_EAST", sexes="male"))
    with pytest.raises(mg.MortgpError, match=r"horizon.*300"):
        model.forecast(horizon=100_000)
