"""The contract tests, for the authors of models and kernels. They need pytest."""

import pytest

pytest.register_assert_rewrite("mortgp.testing.kernels", "mortgp.testing.models")

from mortgp.testing.kernels import KernelContract  # noqa: E402
from mortgp.testing.models import ModelContract  # noqa: E402

__all__ = ["KernelContract", "ModelContract"]
