"""The options of `GP` that take a torch module: the kernel, the mean and the likelihood."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any

from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood as StockLikelihood
from pydantic import PlainSerializer, PlainValidator
from torch import nn

from mortgp.errors import MortgpError, listing
from mortgp.forecast.plugins import TARGET, Plugin, recorded
from mortgp.gp import formula, likelihoods
from mortgp.gp.kernels import ICMKernel
from mortgp.gp.likelihoods.gaussian import Stock
from mortgp.gp.means import NAMED, Mean, Polynomial

_LIKELIHOODS = {
    "gaussian": likelihoods.Gaussian,
    "counts": likelihoods.CountNoise,
    "poisson": likelihoods.Poisson,
    "negative_binomial": likelihoods.NegativeBinomial,
    "pooled": likelihoods.PooledNoise,
}


def kernel_of(option: Plugin | str | None) -> Any:
    """A fresh one, as with the next two."""
    if isinstance(option, str):
        return formula.build(option)
    return ICMKernel() if option is None else option.build()


def mean_of(option: Plugin | str) -> Mean:
    made = Polynomial(*NAMED[option]) if isinstance(option, str) else option.build()
    return made if isinstance(made, Mean) else Mean(known=made)


def likelihood_of(option: Plugin | str) -> likelihoods.Likelihood:
    made = _LIKELIHOODS[option]() if isinstance(option, str) else option.build()
    return made if isinstance(made, likelihoods.Likelihood) else Stock(made)


def _module(value: Any, names: Collection[str]) -> Plugin | str:
    if isinstance(value, Plugin) or (isinstance(value, str) and value in names):
        return value
    if not isinstance(value, nn.Module | Mapping):
        raise ValueError(f"it should be {listing(names)}, a torch module, or a mapping with {TARGET}")
    return Plugin(value)


def _kernel(value: Any) -> Plugin | str | None:
    if isinstance(value, str) and "(" in value:
        try:
            return formula.canonical(value)
        except MortgpError as error:
            raise ValueError(str(error)) from None
    if isinstance(value, list | tuple) and value:  # the terms of a sum
        objects = all(isinstance(term, Kernel) for term in value)
        value = (
            sum(value[1:], value[0])
            if objects
            else {TARGET: "gpytorch.kernels.AdditiveKernel", "_args_": value}
        )
    if value is None or isinstance(value, Plugin):
        return value
    if isinstance(value, Kernel | Mapping) and isinstance((plugin := Plugin(value)).build(), Kernel):
        return plugin
    raise ValueError(
        "it should be a GPyTorch kernel on rows (series, age, year), such as a mortgp.gp.kernels.Term; "
        f"a mapping with {TARGET} that makes one; a list of these to add up; or a text such as {formula.EXAMPLE}"
    )


def mean_option(value: Any, names: Collection[str]) -> Plugin | str:
    option = _module(value, names)
    if isinstance(known := mean_of(option).known, Kernel | likelihoods.Likelihood | StockLikelihood):
        raise ValueError(f"it is a {'kernel' if isinstance(known, Kernel) else 'likelihood'}, not a mean")
    return option


def _likelihood(value: Any) -> Plugin | str:
    likelihood_of(option := _module(value, _LIKELIHOODS))
    return option


KernelOption = Annotated[Any, PlainValidator(_kernel), PlainSerializer(recorded)]
MeanOption = Annotated[Any, PlainValidator(lambda x: mean_option(x, NAMED)), PlainSerializer(recorded)]
LikelihoodOption = Annotated[Any, PlainValidator(_likelihood), PlainSerializer(recorded)]
