"""Strict models for what comes from outside, and their errors in plain words."""

import difflib
import hashlib
import json
import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError

from fedsitl.errors import ConfigError

CenterName = Annotated[str, StringConstraints(pattern=r"^\w[\w .'()-]*$", max_length=100)]
Digest = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{64}$")]

Model = TypeVar("Model", bound=BaseModel)

_PROBLEMS_SHOWN = 8


class Schema(BaseModel):
    """Immutable, finite, and without a field that it does not name."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    def __eq__(self, other: object) -> bool:
        """By content as it is written out, which also compares arrays whole."""
        return isinstance(other, type(self)) and self.model_dump() == other.model_dump()


def added_later(description: str, **limits: Any) -> Any:
    """A field that is not written while it is unset, so what was stored before stays as it was."""
    return Field(None, description=description, exclude_if=lambda value: value is None, **limits)


def digest_of(content: object) -> str:
    """SHA-256 of JSON-like content, whatever the order of its keys."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return tomllib.loads(content.decode(encoding))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}. Correct that line.") from None


def validated(model: type[Model], content: object, origin: str | Path) -> Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        raise ConfigError(f"{origin}: {describe(error, model)}") from None


def describe(error: ValidationError, model: type[BaseModel]) -> str:
    """Each problem with its place. Values are never quoted: they might be a patient's."""
    problems = []
    for problem in error.errors()[:_PROBLEMS_SHOWN]:
        place = ".".join(str(part)[:60] for part in problem["loc"])
        if problem["type"] == "extra_forbidden":
            close = difflib.get_close_matches(
                str(problem["loc"][-1]), _keys(model, problem["loc"][:-1]), n=1
            )
            moved = problem["loc"][-1] in _keys(model)
            remedy = "It belongs in another table." if moved else "Remove it."
            remedy = f'Did you mean "{close[0]}"?' if close else remedy
            problems.append(f'"{place}" is not a known key. {remedy}')
        elif problem["type"] == "missing":
            problems.append(f'"{place}" is missing. Add it.')
        else:
            is_ours = problem["type"] == "value_error"  # raised by a validator, in its own words
            message = str(problem["ctx"]["error"] if is_ours else problem["msg"]).rstrip(".")
            problems.append(f'"{place}": {message}.' if place else f"{message}.")
    more = error.error_count() - len(problems)
    return " ".join(problems) + (f" ({more} more.)" if more else "")


def _keys(annotation: object, path: tuple[int | str, ...] | None = None) -> set[str]:
    """The keys that the model at `path` takes; without a path, those of every model inside."""
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return set().union(*(_keys(inner, path) for inner in get_args(annotation)))
    fields = annotation.model_fields
    if path is None:
        return set(fields).union(*(_keys(field.annotation) for field in fields.values()))
    # A path also holds places in lists and names in tables, which are no fields.
    for depth, step in enumerate(path):
        field = fields.get(str(step))
        if field and (inner := _keys(field.annotation, path[depth + 1 :])):
            return inner
    return set(fields)
