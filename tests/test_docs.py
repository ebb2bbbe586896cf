"""The manual's Python examples run. Those that read the `data` folder run on the real data."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, request, tmp_path, monkeypatch):
    code = "\n".join(EXAMPLES[page])
    if '"data/' in code:
        (tmp_path / "data").symlink_to(request.getfixturevalue("real_data"))
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    exec(compile(code, page, "exec"), namespace)
    assert "mg" in namespace
