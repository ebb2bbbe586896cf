"""The contract tests, for the authors of models. They need pytest."""

import pytest

pytest.register_assert_rewrite("mortgp.testing.models")

from mortgp.testing.models import ModelContract  # noqa: E402

__all__ = ["ModelContract"]
