"""Rate files: what a farm pays for its cores and GPUs."""

import re
from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.documents import read_json, read_yaml
from vinbatch.job.errors import RefusedError, unknown
from vinbatch.job.text import normalise_key

FORMAT_VERSION = 1

_KEYS = ("version", "currency", "cpu_core_hour", "gpu_hour")
_PRICE = re.compile(r"\+?(\d{1,12}([.,]\d*)?|[.,]\d+)(e-?\d{1,2})?", re.IGNORECASE)


@dataclass(frozen=True)
class Rates:
    """Prices for an hour of one core, and of one whole GPU by model."""

    path: Path
    currency: str
    cpu_core_hour: float
    gpu_hour: dict[str, float]

    def gpu_price(self, device: str) -> float:
        """Return the hourly price of the listed GPU model that best matches the device's name, or refuse."""
        matches = [model for model in self.gpu_hour if _model_words(model) <= _model_words(device)]
        if not matches:
            raise RefusedError(f"{self.path}: no price for the GPU '{device}'; add it under gpu_hour")
        return self.gpu_hour[max(matches, key=lambda model: len(_model_words(model)))]


def read_rates(path: Path) -> Rates:
    """Read a YAML or JSON rate file, or raise RefusedError with the cause."""
    document = read_json(path) if path.suffix.lower() == ".json" else read_yaml(path)
    if not isinstance(document, dict):
        raise RefusedError(f"{path}: not a rate file; write YAML or JSON with the keys {', '.join(_KEYS)}")
    fields = {normalise_key(key): value for key, value in document.items() if value is not None}
    _check_keys(path, fields)
    gpus = fields.get("gpu_hour", {})
    if not isinstance(gpus, dict) or not all(
        _model_words(model) and price is not None for model, price in gpus.items()
    ):
        raise RefusedError(f"{path}: gpu_hour needs a price for each model, as in 'gpu_hour: {{L4: 1.50}}'")
    return Rates(
        path=path,
        currency=str(fields["currency"]).strip(),
        cpu_core_hour=_parse_price(path, "cpu_core_hour", fields["cpu_core_hour"]),
        gpu_hour={model: _parse_price(path, model, price) for model, price in gpus.items()},
    )


def has_ambiguous_comma(number: str) -> bool:
    """Tell whether the comma in a number such as 1,250 could mark thousands as well as decimals."""
    return re.fullmatch(r"[1-9]\d{0,2},\d{3}", number) is not None


def _check_keys(path: Path, fields: dict[str, object]) -> None:
    """Refuse a rate file of another version, with an unknown key or without a required one."""
    version = str(fields.get("version", FORMAT_VERSION)).strip().removesuffix(".0")
    if version != str(FORMAT_VERSION):
        raise RefusedError(f"{path}: this vinbatch reads rates of version {FORMAT_VERSION}, not {version}")
    for key in fields:
        if key not in _KEYS:
            raise RefusedError(f"{path}: {unknown('key', key, _KEYS)}")
    for key, example in (("currency", "EUR"), ("cpu_core_hour", "0.10")):
        if key not in fields or isinstance(fields[key], dict | list):
            raise RefusedError(f"{path}: {key} needs one value; write a line such as '{key}: {example}'")


def _parse_price(path: Path, name: str, value: object) -> float:
    """Read a price with a decimal point or comma, or raise RefusedError."""
    text = str(value).strip()
    if has_ambiguous_comma(text):
        raise RefusedError(f"{path}: {name}: '{text}' can be read two ways; write it without the comma")
    if not _PRICE.fullmatch(text):
        raise RefusedError(f"{path}: {name}: '{text}' is not a price; write a plain number such as 0.10")
    return float(text.replace(",", "."))


def _model_words(model: str) -> set[str]:
    """Return the lower-case words of a GPU model's name."""
    return set(re.findall(r"[^\W_]+", model.lower()))
