import hashlib
import zipfile

import pytest

from mortgp import MortgpError, read_hmd
from mortgp.readers import MissingFiles, hmd


def text(base, ages=("0", "1", "2+"), title=""):
    rows = [
        f"  {year}  {age}  {base + i}.25  {2 * base + i}.50  {3 * base + 2 * i}.75"
        for year in (2000, 2001)
        for i, age in enumerate(ages)
    ]
    return title + "\n".join(["  Year  Age  Female  Male  Total", *rows, ""])


def write(root, layout="AAA/{}_1x1.txt", encoding="utf-8", **options):
    for kind, base in (("Deaths", 10), ("Exposures", 1000)):
        file = root / layout.format(kind)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(text(base, **options).encode(encoding))
    return root / layout.format("Deaths")


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("layout", ["GBR_NP/{}", "GBR_NP/STATS/{}", "GBR_NP.{}", "GBR_NP_{}"])
def test_layouts(tmp_path, layout, zipped):
    path = tmp_path / "hmd"
    deaths = write(path, layout + "_1x1.txt", title="Utopia, Deaths (period 1x1)\r\n\r\n")
    if zipped:
        with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
            for file in path.rglob("*.txt"):
                archive.write(file, file.relative_to(path))
        path = tmp_path / "all.zip"
    data = read_hmd(path)
    assert hmd.available(path) == ["GBR_NP"]
    assert (data.grid.labels, data.grid.ages.labels) == (["GBR_NP/female", "GBR_NP/male"], ["0", "1", "2+"])
    assert data.rate[1, 2, 0] == 22.5 / 2002.5
    assert data.provenance.all_causes
    assert data.provenance.sources["GBR_NP/Deaths_1x1.txt"] == hashlib.sha256(deaths.read_bytes()).hexdigest()


def test_single_ages_are_preferred_to_groups(tmp_path):
    write(tmp_path, "AAA/{}_5x1.txt", "utf-16", ages=("0", "1-4", "5+"))
    assert read_hmd(tmp_path).grid.ages.width == (1, 4, None)
    write(tmp_path)
    assert read_hmd(tmp_path).grid.ages.width == (1, 1, None)


def test_the_total_comes_alone(tmp_path):
    write(tmp_path)
    assert read_hmd(tmp_path, sexes="total").deaths[0, 0, 0] == 30.75
    with pytest.raises(MortgpError, match="beside its parts"):
        read_hmd(tmp_path, sexes=["male", "total"])


def test_a_dot_is_missing(tmp_path):
    write(tmp_path).write_text(text(10).replace("11.25", ".", 1))
    assert (~read_hmd(tmp_path).observed).sum() == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("11.25", "x", "not a number in line 3"),
        ("11.25", "-1", "Negative deaths in line 3"),
        ("11.25", "", "Line 3 has 4 fields"),
        ("2001  0", "2000  0", "Duplicate rows.*lines 2, 5"),
        ("Age", "Years", "lacks the columns age"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    write(tmp_path).write_text(text(10).replace(old, new, 1))
    with pytest.raises(MortgpError, match=f"Deaths_1x1.txt: .*{message}"):
        read_hmd(tmp_path)


def test_missing_files(tmp_path):
    assert hmd.available(tmp_path / "nowhere") == []
    write(tmp_path)
    with pytest.raises(MissingFiles, match=r"(?s)BBB/Deaths_1x1.*free registration.*there: AAA") as error:
        read_hmd(tmp_path, countries=["AAA", "BBB"])
    assert str(tmp_path) in str(error.value)


def test_two_vintages_are_refused(tmp_path):
    write(tmp_path)
    write(tmp_path, "AAA.{}_1x1.txt", title="Newer\n\n")
    with pytest.raises(MortgpError, match="differ"):
        read_hmd(tmp_path)
