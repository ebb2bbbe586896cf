"""`select` by BIC, and its greedy search, on a model whose best word is known."""

from typing import ClassVar

import pytest
import xarray as xr

import mortgp as mg
from mortgp.forecast import Estimate

DATA = mg.simulate(countries="SIM_EAST", sexes="male").select(cause="lung")
SEARCH = {"word": "search"}
FITS = []


class Word(mg.Model):
    """Its BIC falls with each letter of `cab` that it has, and rises with its length. No `d` can be fitted."""

    name: ClassVar[str] = "word"
    word: str = "x"
    offset: float = 0.0

    def fit_group(self, data, context):
        FITS.append((self.word, data.grid.years))
        if "d" in self.word:
            raise ArithmeticError("singular")
        bic = len(self.word) - 3 * len(set("cab") & set(self.word)) + self.offset
        return Estimate(xr.Dataset(), statistics={"bic": bic})

    def predict_group(self, data, estimate, horizon):
        raise NotImplementedError

    def _first_tried(self, option, data):
        return self.word

    def _neighbours(self, option, data):
        grown = ["".join(sorted(self.word + x)) for x in "abcd" if x not in self.word]
        return [grown, [self.word.replace(x, "") for x in self.word]]


@pytest.mark.parametrize("start", ["x", "dx"])
def test_a_search_grows_prunes_and_outlives_failures(start, caplog):
    FITS.clear()
    found = mg.select(Word(word=start), SEARCH, DATA, score="bic")
    table = found.candidates
    assert found.options == {"word": "abc"} and table["bic"][0] == -6
    assert sorted(word for word, _ in FITS) == sorted(set(table["word"]))
    assert table["bic"].isna().equals(table["word"].str.contains("d"))
    assert table["bic"].isna().equals(table["error"].notna())
    assert table.set_index("word").loc[start, "round"] == 0
    assert "budget" not in caplog.text


def test_the_seed_decides_where_the_budget_ends(caplog):
    def tried(seed):
        return tuple(mg.select(Word(), SEARCH, DATA, score="bic", budget=3, seed=seed).candidates["word"])

    assert tried(1) == tried(1) and len(tried(1)) == 3
    assert len(set(map(tried, range(4)))) > 1
    assert "Raise budget" in caplog.text


def test_a_larger_budget_reads_the_stored_fits(tmp_path):
    FITS.clear()
    mg.select(Word(word="ad"), SEARCH, DATA, score="bic", budget=5, store=tmp_path)
    assert mg.select(Word(word="ad"), SEARCH, DATA, score="bic", store=tmp_path).model.word == "abc"
    assert [word for word, _ in FITS].count("a") == 1


def test_other_options_go_with_each_value_that_is_tried():
    found = mg.select(Word(), SEARCH | {"offset": [1, -1]}, DATA, score="bic")
    assert found.options == {"word": "abc", "offset": -1} and found.candidates["bic"][0] == -7


def test_bic_is_of_one_fit_to_the_window(caplog):
    FITS.clear()
    found = mg.select(Word(), {"word": ["x", "a"]}, DATA, score="bic", window=5, origins=[2010], budget=1)
    assert [("x", DATA.grid.years[-5:]), ("a", DATA.grid.years[-5:])] == FITS
    assert found.candidates.to_dict("list") == {"word": ["a", "x"], "bic": [-2, 1]}
    assert "origins has no effect" in caplog.text and "budget has no effect" in caplog.text


def test_a_model_without_a_bic_is_refused():
    model, grid = mg.models.LeeCarter(), {"rank": [1]}
    with pytest.raises(mg.MortgpError, match="lee_carter has no BIC"):
        mg.select(model, grid, DATA, score="bic")
    assert mg.select(model, grid, DATA, score="crps", origins=[2010], horizon=2).options == {"rank": 1}


def test_bic_does_not_compare_fits_that_weigh_years_differently():
    with pytest.raises(mg.MortgpError, match="BIC cannot compare"):
        mg.select(mg.models.APC(), {"year_weights": [{2010: 0.2}, {2010: 0.7}]}, DATA, score="bic")
