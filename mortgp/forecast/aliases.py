"""The two names of each method that a model's author overrides."""

# The first release had authors override these under private names. A subclass may use either.
_PRIVATE_NAMES = {
    "fit_group": "_fit",
    "predict_group": "_predict",
    "split_terms": "_terms",
    "check_data": "_check",
    "joint_factors": "_joint_factors",
    "needs_counts": "_needs_counts",
    "uses_log_rates": "_uses_log_rates",
    "batched_options": "_batched_options",
    "point_forecasts": "_point_forecasts",
}


def alias_private_names(cls: type) -> None:
    """Give each definition of a method both its names, in mixins too, so that `super()` works under either."""
    for kind in cls.__mro__:
        for names in _PRIVATE_NAMES.items():
            if len(defined := vars(kind).keys() & names) == 1:
                setattr(kind, (set(names) - defined).pop(), vars(kind)[defined.pop()])
