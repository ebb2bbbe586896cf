"""From what a user types to what Hydra's override grammar takes."""

import ast
import hashlib
import math
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, ValueType
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from mortgp.catalogue import installed
from mortgp.errors import MortgpError

GROUPS = ("task", "model", "data", "trainer", "experiment")
TASK_FILES = (
    "task.from_fit",
    "task.exposure",
    "task.scheme.policies",
    "task.scheme.table",
    "task.book.policies",
)
COVARIATE_FILES = ("data.covariates", "data.scenario")
PATH_KEYS = ("out", "data.root", "data.path", "data.exposures", *COVARIATE_FILES, *TASK_FILES)
_FROM_FILES = {"data": "source, sources, countries and ages", "model": "name or _target_, rank and kernel"}
_QUOTED = r"""'[^']*'|"[^"]*\""""
_NESTED_PATH = re.compile(rf"""{_QUOTED}|\b(path|exposures)\s*:\s*(\[[^\]]*\]|[^\s,{{}}'"][^,{{}}]*)""")
_PYTHON_MAPPING = re.compile(r"""\{\s*['"]""")
_OWN_MODEL = re.compile(r"\+*model(\._target_=|=\{([^{}]*,)?\s*_target_\s*:)")
_NO_OPTIONS = "own_class"
_WORD = re.compile(rf"{_QUOTED}|[^\[\]{{}},:]+")
_HYDRA_CALL = r"(?:choice|range|glob|sort|shuffle|tag|str|int|float|bool)\("
_STRUCTURE = re.compile(rf"{_QUOTED}|\b(?!{_HYDRA_CALL})(\w+\([\w .-]*\)(?:\s*[*+]\s*\w+\([\w .-]*\))*)")


class CommandLine:
    """The arguments as typed, split into Hydra's flags and `key=value` settings."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self.flags: list[str] = []
        self.settings: list[str] = []
        for previous, text in zip(["", *arguments], arguments, strict=False):
            takes_value = previous.startswith("-") and previous not in ("-m", "--multirun")
            is_flag = text.startswith("-") or (takes_value and "=" not in text)
            (self.flags if is_flag else self.settings).append(text)
        self.sweeps = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))

    def overrides(self) -> list[str]:
        """The settings in Hydra's grammar."""
        found = [str(self._override(text).input_line) for text in self.settings]
        own_model = any(_OWN_MODEL.match(text) for text in self.settings)
        if own_model and not any(re.match(r"model=(?!\{)", text) for text in self.settings):
            ConfigStore.instance().store(_NO_OPTIONS, {}, group="model")
            found.insert(0, f"model={_NO_OPTIONS}")  # or it would be given the default model's options
        return found

    def value(self, key: str) -> Any:
        """The one value typed for a key; None if there is none."""
        typed = [found for found in map(self._override, self.settings) if found.key_or_group == key]
        if any(found.is_sweep_override() for found in typed):
            raise MortgpError(f"{key}= takes one value for the whole sweep.")
        return typed[-1].value() if typed else None

    def jobs(self) -> int | None:
        """How many jobs the typed settings make; None if only Hydra can tell."""
        swept = [found for found in map(self._override, self.settings) if found.is_sweep_override()]
        if not swept or not all(x.is_choice_sweep() or x.is_range_sweep() for x in swept):
            return None
        if any(found.value_type == ValueType.GLOB_CHOICE_SWEEP for found in swept):
            return None
        return math.prod(len(list(found.sweep_string_iterator())) for found in swept)

    def on_demo_data(self) -> str:
        """The same command with `data=demo` in place of everything said about the data."""
        script = sys.argv[0]
        program = ["python", script] if Path(script).name == "run.py" else ["mortgp"]
        keys = {text.partition("=")[0] for text in self.settings}
        dropped = r"data\b|experiment="  # an experiment names its own countries and years
        if "experiment" in keys and "task" not in keys:
            dropped += r"|task\."
        kept = [text for text in self.settings if not re.match(rf"[+~]*({dropped})", text)]
        return shlex.join([*program, *self.flags, *kept, "data=demo"])

    def _override(self, text: str) -> Override:
        key, equals, value = text.partition("=")
        name = key.lstrip("+~")
        if not equals and not key.startswith("~"):
            raise MortgpError(
                f"'{text}' is not key=value. Put quotes around a setting that holds spaces; see --help."
            )
        if name in _FROM_FILES and value.endswith((".yaml", ".yml")):
            value = ",".join(_register(name, path) for path in self._alternatives(value))
        elif name in PATH_KEYS:
            value = ",".join(_quote_paths(path) for path in self._alternatives(value))
        elif name.startswith(("data.", "task.")) and _PYTHON_MAPPING.match(value):
            value = quoted(value)  # Hydra takes no quotes around a key, so `with_mappings` reads it later
        else:
            if "kernel" in text:  # Hydra would take walk(year) for a call
                value = _STRUCTURE.sub(lambda match: quoted(match[1]) if match[1] else match[0], value)
            value = _WORD.sub(_quote_if_not_ascii, _NESTED_PATH.sub(_quote_nested_path, value))
        if key == name and (name not in GROUPS or value.startswith("{")) and not re.match(r"hydra\b", name):
            key = f"++{key}"  # whatever owns the key validates it, and knows better than Hydra what it takes
        try:
            (override,) = OverridesParser.create().parse_overrides([f"{key}{equals}{value}"])
        except HydraException as error:
            raise MortgpError(
                f"Cannot read the setting {text}\nWrite key=value, key=[a,b] or key={{a:1}}, "
                "and put quotes around text that holds brackets, commas or equals signs."
            ) from error
        if override.is_sweep_override() and not self.sweeps:
            raise MortgpError(
                f"{text} gives several values. Write a list as {name}=[{value}], or add -m for a run of each."
            )
        return override

    def _alternatives(self, paths: str) -> list[str]:
        """In a sweep, commas separate paths, unless the whole is the name of one."""
        whole = not self.sweeps or paths.startswith(("[", "'", '"')) or Path(paths).exists()
        return [paths] if whole else paths.split(",")


def offer_installed_models() -> None:
    """Make each model that an installed package declares a choice of `model=`. Its class holds its defaults."""
    for name in installed():
        ConfigStore.instance().store(name, {"name": name}, group="model")


def quoted(text: str) -> str:
    """Text as one string of Hydra's grammar."""
    return QuotedString(text, Quote.single).with_quotes()


def with_mappings(value: Any) -> Any:
    """Settings in which the mappings that were typed as Python writes them, and so kept as text, are read."""
    if isinstance(value, dict):
        return {key: with_mappings(item) for key, item in value.items()}
    if not (isinstance(value, str) and _PYTHON_MAPPING.match(value)):
        return value
    try:
        return ast.literal_eval(value)
    except (ValueError, SyntaxError, TypeError) as error:
        raise MortgpError(
            f"Cannot read the mapping {value}. Put quotes around all its texts, or around none."
        ) from error


def _quote_paths(value: str) -> str:
    if value == "null" or re.fullmatch(_QUOTED, value):
        return value
    if value.startswith("[") and value.endswith("]"):
        paths = re.findall(rf"{_QUOTED}|[^,\s][^,]*", value[1:-1])
        return f"[{','.join(_quote_paths(path.strip()) for path in paths)}]"
    return quoted(value)


def _quote_nested_path(match: re.Match[str]) -> str:
    return f"{match[1]}:{_quote_paths(match[2].strip())}" if match[1] else match[0]


def _quote_if_not_ascii(match: re.Match[str]) -> str:
    word = match[0].strip()
    return match[0] if word.isascii() or re.fullmatch(_QUOTED, word) else quoted(word)


def _register(group: str, path: str) -> str:
    """Make a user's YAML file a choice of a group, and give its name."""
    try:
        node = OmegaConf.load(Path(path).expanduser())
    except OSError as error:
        raise MortgpError(f"Cannot read the {group} config {path}: {error.strerror or error}.") from error
    except (yaml.YAMLError, UnicodeDecodeError) as error:
        raise MortgpError(f"{path} is not valid YAML in UTF-8: {error}") from error
    if not isinstance(node, DictConfig):
        raise MortgpError(f"{path} must hold keys such as {_FROM_FILES[group]}.")
    stem = re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII)
    name = f"{stem}_{hashlib.sha256(path.encode()).hexdigest()[:6]}"
    ConfigStore.instance().store(name, node, group=group)
    return name
