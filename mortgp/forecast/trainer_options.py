"""What the user asks of Lightning's Trainer, on its way from `fit` to the models that train through it."""

from collections.abc import Iterator, Mapping
from typing import Any

from mortgp.errors import MortgpError, listing


class TrainerOptions(Mapping[str, Any]):
    """The options of one call of `fit`. They note whether a model read them, so that none is ignored silently."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        if not isinstance(options, Mapping | None):
            raise MortgpError(
                f"trainer takes the arguments of Lightning's Trainer as a mapping, not a {type(options).__name__}, "
                "since a fit makes a Trainer for each of its searches."
            )
        self._options, self._read = dict(options or {}), False
        self.shared: dict[str, Any] = {}  # what the searches of one fit leave for each other

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> "TrainerOptions":
        """New ones, unless an enclosing fit hands on its own."""
        return options if isinstance(options, cls) else cls(options)

    def __getitem__(self, key: str) -> Any:
        value, self._read = self._options[key], True
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._options)

    def __len__(self) -> int:
        return len(self._options)

    def notices(self, model: str) -> tuple[str, ...]:
        """What had no effect, once the fit has ended."""
        if self._options and not self._read:
            return (
                f"Model {model} does not train through Lightning, so trainer's {listing(self)} had no effect.",
            )
        if self._options.get("ckpt_path") and not self.shared.get("resumed"):
            if "settings" in self.shared and not self.shared["settings"].offered:
                return ("ckpt_path=last found no ModelCheckpoint's last.ckpt, so the fit started afresh.",)
            return (
                f"The checkpoint {self._options['ckpt_path']} is of another model, seed or data, or of other code, "
                "so the fit started afresh.",
            )
        return ()
