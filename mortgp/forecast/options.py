"""Keyword options, validated by pydantic and refused in plain words."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from mortgp.errors import MortgpError, unknown

# Factors of the data, such as [country, sex]. One may be given bare.
FactorNames = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]


class Options(BaseModel):
    """Immutable options, declared as annotated fields. An unknown or invalid one is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False)

    def __init__(self, **options: Any) -> None:
        owner = getattr(type(self), "name", type(self).__name__)
        if stray := [key for key in options if key not in type(self).model_fields]:
            raise unknown(f"option of {owner}:", stray[0], type(self).model_fields)
        try:
            super().__init__(**options)
        except ValidationError as error:
            problems = error.errors()
            where = problems[0]["loc"][:1]
            # A field that takes several types fails once for each of them.
            messages = [p["msg"].removeprefix("Value error, ") for p in problems if p["loc"][:1] == where]
            reason = "; or ".join(
                dict.fromkeys(text.replace("Input should", "it should") for text in messages)
            )
            subject = f"{where[0]}={options.get(str(where[0]))!r}" if where else "options"
            raise MortgpError(f"Invalid {subject} for {owner}: {reason.rstrip('.')}.") from None

    def options(self) -> dict[str, Any]:
        """The options as values that JSON can hold."""
        return self.model_dump(mode="json")

    def with_options(self, **changes: Any) -> Self:
        """A copy with some options replaced, validated anew."""
        return type(self)(**dict(self) | changes)

    def idle_options(self) -> Mapping[str, str]:
        """Options that the others leave without effect, each with why. One that is off its default gets a notice."""
        return {}

    def _idle_notices(self) -> list[str]:
        idle = self.idle_options()
        changed = self.model_dump(mode="json", include=set(idle), exclude_defaults=True) if idle else {}
        return [f"{option}={value} has no effect {idle[option]}." for option, value in changed.items()]
