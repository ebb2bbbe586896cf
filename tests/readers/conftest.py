import pytest

from mortgp import read_table


@pytest.fixture
def read(tmp_path):
    """Read a text or bytes as a table. `people` is the text of a second one, for `exposures`."""

    def read(text, people=None, **options):
        (tmp_path / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        if people:
            (tmp_path / "e.csv").write_bytes(people.encode())
            options["exposures"] = tmp_path / "e.csv"
        return read_table(tmp_path / "t.csv", **options)

    return read
