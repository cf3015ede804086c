"""One source, what to remove from it and where the result goes."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from vinbatch.job import notation
from vinbatch.job.errors import RefusedError, unknown
from vinbatch.job.notation import StoredPath
from vinbatch.job.paths import SAVED_MASKS

DetectKind = Literal["dirt", "scratches", "hair", "moving", "dropouts", "text", "logo", "lost"]
_KEYS_ADDED_AFTER_1_0 = (
    "checksums",
    "allow_truncated",
    "corrections",
    "polarity",
    "max_size",
    "ignore",
    "infrared",
    "text_region",
    "replace_frames",
    "plate",
)


def _resolve_path(value: object, info: ValidationInfo) -> Path:
    """Return a setting as a path, made absolute against the base folder in the validation context."""
    return notation.parse_path(value, info.context)


def _normalise_name(value: object) -> object:
    """Strip and lower-case a string. Other values are returned as they are."""
    return value.strip().lower() if isinstance(value, str) else value


_Path = Annotated[StoredPath, BeforeValidator(_resolve_path)]
_Name = Annotated[str, Field(min_length=1), BeforeValidator(_normalise_name)]
_Settings = Annotated[dict[str, str], BeforeValidator(notation.parse_settings)]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Box(_Model):
    """A rectangle on the picture as a player shows it, on frames `first` to `last` inclusive."""

    x: int = Field(ge=0)
    y: int = Field(ge=0)
    width: int = Field(ge=1)
    height: int = Field(ge=1)
    first: int = Field(default=0, ge=0)
    last: int | None = Field(default=None, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _parse(cls, value: Any) -> Any:
        """Convert the X,Y,W,H@FIRST-LAST notation to fields before validation."""
        return notation.parse_box(value)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        """Reject a box whose last frame is before its first."""
        if self.last is not None and self.last < self.first:
            raise ValueError(f"'{self}' ends before it starts; write @FIRST-LAST")
        return self

    def covers(self, frame: int) -> bool:
        """Return whether the box applies to this frame number."""
        return self.first <= frame and (self.last is None or frame <= self.last)

    def __str__(self) -> str:
        frames = f"@{self.first}-{'' if self.last is None else self.last}"
        return f"{self.x},{self.y},{self.width},{self.height}{'' if frames == '@0-' else frames}"


class Track(_Model):
    """An object on one frame, given as a mask image or as a box."""

    frame: int = Field(ge=0)
    outline: StoredPath | Box

    @model_validator(mode="before")
    @classmethod
    def _parse(cls, value: Any) -> Any:
        """Convert the FRAME:OUTLINE notation to fields before validation."""
        return notation.parse_track(value)

    @field_validator("outline", mode="before")
    @classmethod
    def _file_or_box(cls, value: Any, info: ValidationInfo) -> Path | Box:
        """Read an outline as the path of a mask image or as a box."""
        return _resolve_path(value, info) if notation.is_file_outline(value) else Box.model_validate(value)


class Plate(_Model):
    """A clean copy of one frame, painted by hand."""

    frame: int = Field(ge=0)
    image: _Path

    @model_validator(mode="before")
    @classmethod
    def _parse(cls, value: Any) -> Any:
        """Convert the FRAME:IMAGE notation to fields before validation."""
        return notation.parse_plate(value)


class Item(_Model):
    """The long flags of `vinbatch run` that describe one source. Paths are absolute."""

    input: _Path = Field(description="A video file, or a folder or pattern of images.")
    output: _Path | None = Field(default=None, description="Where the result goes.")
    mask: StoredPath | Literal["alpha"] | None = Field(
        default=None,
        description="An image, a folder or pattern of images, a video, or 'alpha'. White is the hole.",
    )
    box: Annotated[tuple[Box, ...], BeforeValidator(notation.parse_boxes)] = Field(
        default=(), description="Rectangles to remove, as X,Y,W,H or X,Y,W,H@FIRST-LAST."
    )
    track: Annotated[tuple[Track, ...], BeforeValidator(notation.parse_tracks)] = Field(
        default=(), description="Objects to follow through their shot, as FRAME:MASK or FRAME:X,Y,W,H."
    )
    detect: tuple[DetectKind, ...] = Field(default=(), description="Kinds of damage to find.")
    sensitivity: Annotated[float, BeforeValidator(notation.parse_decimal)] = Field(
        default=0.5, ge=0, le=1, description="How readily the detectors mark damage."
    )
    polarity: Annotated[Literal["both", "bright", "dark"], BeforeValidator(_normalise_name)] = Field(
        default="both", description="Which marks the detectors repair."
    )
    max_size: int | None = Field(default=None, ge=1, description="Larger marks, in pixels, are left.")
    ignore: Annotated[tuple[Box, ...], BeforeValidator(notation.parse_boxes)] = Field(
        default=(), description="Rectangles that the detectors leave alone, written as boxes."
    )
    infrared: Annotated[float, BeforeValidator(notation.parse_decimal)] | None = Field(
        default=None,
        gt=0,
        lt=1,
        description="Repair where a scan's infrared (alpha) channel is below this share of its median.",
    )
    text_region: Annotated[tuple[Box, ...], BeforeValidator(notation.parse_boxes)] = Field(
        default=(), description="Rectangles in which text is sought, instead of the subtitle bands."
    )
    replace_frames: Annotated[tuple[tuple[int, int], ...], BeforeValidator(notation.parse_frame_list)] = (
        Field(default=(), description="Frames to rebuild from their neighbours, as 10,25-26.")
    )
    protect: _Path | None = Field(default=None, description="A mask of what must never be touched.")
    corrections: _Path | None = Field(
        default=None, description="An operator's edits, from `vinbatch review`."
    )
    grow: int = Field(default=0, ge=0, le=1000, description="Pixels by which holes are widened.")
    invert_mask: bool = Field(default=False, description="Black in the mask is the hole.")
    method: _Name = Field(default="flow", description="The inpainting method.")
    set: _Settings = Field(default={}, description="The method's parameters.")
    plate: Annotated[tuple[Plate, ...], BeforeValidator(notation.parse_tracks)] = Field(
        default=(), description="Painted clean frames that fill the holes of their shot, as FRAME:IMAGE."
    )
    cuts: _Path | None = Field(default=None, description="A list of known cuts, used instead of detection.")
    max_segment_frames: int | None = Field(default=None, ge=1, description="Longer shots are split.")
    codec: _Name | None = Field(default=None, description="The output's video codec.")
    codec_option: _Settings = Field(default={}, description="The encoder's options.")
    fps: Annotated[Fraction, BeforeValidator(notation.parse_rate)] | None = Field(
        default=None, description="The frame rate of an image sequence."
    )
    allow_truncated: bool = Field(
        default=False, description="Repair a capture that stops early up to its last whole frame."
    )
    save_masks: _Path | None = Field(default=None, description="A folder for the masks really used.")
    checksums: Annotated[Literal["md5", "sha256"], BeforeValidator(_normalise_name)] | None = Field(
        default=None, description="Write the output's checksums to OUTPUT.md5 or OUTPUT.sha256."
    )
    overwrite: bool = Field(default=False, description="Replace an output that this job did not write.")

    @field_validator("mask", mode="before")
    @classmethod
    def _file_or_alpha(cls, value: Any, info: ValidationInfo) -> Any:
        """Read the mask setting as the word 'alpha' or as a path."""
        if value is None:
            return None
        return "alpha" if _normalise_name(value) == "alpha" else _resolve_path(value, info)

    @field_validator("detect", mode="before")
    @classmethod
    def _known_kinds(cls, value: Any) -> list[str]:
        """Split the detect setting into detector names, and reject unknown ones."""
        words, kinds = notation.parse_words(value), get_args(DetectKind)
        if faults := [unknown("kind", word, kinds) for word in words if word not in kinds]:
            raise ValueError("\n".join(faults))
        return words

    @model_serializer(mode="wrap")
    def _omit_unused_new_keys(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Leave out unused keys that release 1.0 did not have, so that its jobs keep their hashes."""
        values: dict[str, Any] = serialise(self)
        for key in _KEYS_ADDED_AFTER_1_0:
            if getattr(self, key) == type(self).model_fields[key].default:
                values.pop(key, None)
        return values

    def written(self) -> dict[str, Path]:
        """Return the files or patterns that the item writes, by key."""
        paths = {"output": self.output, "save_masks": self.save_masks and self.save_masks / SAVED_MASKS}
        return {key: path for key, path in paths.items() if path}


def make_item(values: Mapping[str, object], base: Path) -> Item:
    """Return the item that `values` describe, or refuse with every fault listed.

    Relative paths start from `base`. A value of None stands for the default.
    """
    given = {key: value for key, value in values.items() if value is not None or key not in Item.model_fields}
    try:
        return Item.model_validate(given, context=base.absolute())
    except ValidationError as error:
        raise RefusedError("\n".join(describe_faults(error, Item.model_fields))) from None


def describe_faults(error: ValidationError, keys: Iterable[str]) -> list[str]:
    """Return one plain line for each problem in a pydantic error. `keys` are the model's valid keys."""
    lines = []
    for fault in error.errors():
        *outer, key = [part for part in fault["loc"] if isinstance(part, str)] or [""]
        subject = " ".join([*outer, key])
        if fault["type"] == "extra_forbidden":
            known = [*Box.model_fields, *Track.model_fields, "image"] if outer else keys
            lines.append(unknown(" ".join([*outer, "key"]), key, known))
        elif fault["type"] == "missing":
            lines.append(f"{subject} is missing")
        elif fault["type"] == "value_error":
            lines += [
                f"{subject}: {line}".removeprefix(": ") for line in str(fault["ctx"]["error"]).splitlines()
            ]
        else:
            demand = fault["msg"].replace("Input should", "it should").partition(", unable")[0]
            lines.append(f"{subject} is {fault['input']!r:.60}, but {demand[0].lower()}{demand[1:]}")
    return lines
