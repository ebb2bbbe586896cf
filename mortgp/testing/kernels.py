"""What every kernel must do. A kernel's tests subclass `KernelContract` and set `kernel`."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import mortgp as mg
from mortgp.testing.models import small_data, with_deaths


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")  # of GPyTorch's IndexKernel
class KernelContract:
    """`kernel` is unbound and on rows, so put one over an axis in a Term. The data have a country and a cause."""

    kernel: Any

    @pytest.fixture
    def data(self) -> mg.MortalityData:
        data = with_deaths(small_data(), lambda deaths: deaths[0, :, -1].fill(np.nan))
        return data.select(ages=(60, 79), years=(2008, 2017))

    def test_it_is_a_covariance_now_and_in_the_future(self, data: mg.MortalityData) -> None:
        import torch

        kernel, x = mg.gp.bind(copy.deepcopy(self.kernel), data), mg.gp.rows(data)[0][::2]
        both = torch.cat([x, x + x.new_tensor([0, 0.5, 20])])
        with torch.no_grad():
            matrix = kernel(both).to_dense()
            torch.testing.assert_close(matrix, matrix.T)
            assert torch.linalg.eigvalsh(matrix)[0] > -1e-10 * matrix.trace()
            torch.testing.assert_close(kernel(both, diag=True), matrix.diagonal())
            torch.testing.assert_close(kernel(x, both).to_dense(), matrix[: len(x)])

    def test_the_solver_gives_the_likelihood_and_gradient_of_its_matrix(self, data: mg.MortalityData) -> None:
        import torch

        process, (x, y) = mg.models.GP(kernel=self.kernel, mean="zero").process(data), mg.gp.rows(data)
        process.likelihood.log_variance.data.fill_(-1.0)  # much noise keeps the dense matrix well conditioned
        covariance = process.kernel(x).to_dense() + torch.diag(process.likelihood()[x[:, 0].long(), 0, 0])
        dense = torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)
        found, expected = (
            (value, *torch.autograd.grad(value, process.free(), materialize_grads=True))
            for value in (process.log_likelihood(), dense)
        )
        torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7)

    def test_a_fit_is_stored_and_keeps_to_its_device(self, data: mg.MortalityData, tmp_path: Path) -> None:
        """Under a default device of `meta`, a tensor that is made without a device fails."""
        import torch

        model = mg.models.GP(kernel=self.kernel, restarts=1, max_iterations=2)
        with torch.device("meta"):
            fitted = model.fit(data, device="cpu")
        fitted.save(tmp_path / "model.nc")
        loaded = mg.load_model(tmp_path / "model.nc", model=model)
        process: Any = loaded.module
        assert process.log_likelihood().item() == pytest.approx(fitted.statistics["log_likelihood"], abs=1e-8)
        draws = fitted.forecast(3, draws=5).draws
        assert np.isfinite(draws).all()
        np.testing.assert_array_equal(loaded.forecast(3, draws=5).draws, draws)
