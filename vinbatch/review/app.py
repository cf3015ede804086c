"""The page's requests. Items, shots and frames are numbers, so no request names a path to read."""

import json
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Literal

import cv2
from pydantic import BaseModel, Field, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from vinbatch.job.corrections import Edit, describe_errors
from vinbatch.job.errors import RefusedError, VinbatchError, describe_unexpected_error
from vinbatch.job.geometry import Rect
from vinbatch.job.timecode import timecode_at
from vinbatch.masks.orientation import shown_size
from vinbatch.review.job import ConflictError, ReviewItem
from vinbatch.review.marking import Marking, work_dir_of
from vinbatch.review.pictures import Footage, Layer, Look
from vinbatch.review.repairs import doubtful_repairs, largest_repairs, outline_at
from vinbatch.review.session import ReviewSession

_MAX_PREVIEW_PIXELS = 16_000_000
_MAX_STRIP_FRAMES = 2000
_JPEG_QUALITY = 90

_Number = Annotated[int, Field(ge=0, lt=2**31)]
_Length = Annotated[int, Field(ge=1, lt=2**16)]


class _NoArguments(BaseModel):
    pass


class _OfItem(BaseModel):
    item: _Number


class _OfShot(_OfItem):
    shot: _Number


class _OfFrames(_OfItem):
    first: _Number
    last: _Number


class _OfPoint(_OfItem):
    frame: _Number
    x: _Number
    y: _Number


class _PictureQuery(_OfPoint):
    layer: Layer
    width: _Length
    height: _Length
    step: _Length = 1  # source pixels for each pixel of the preview, across and down
    look: Look = "video"
    lossless: bool = False


class _RepairQuery(_OfPoint):
    reach: _Length  # how many pixels a click may miss by


class _EditChange(_OfItem):
    edit: Edit
    position: _Number | None = None


class _SignOffChange(_OfShot):
    verdict: tuple[Literal["approved", "needs work"], str] | None  # the state and the note
    seen: tuple[str, str] | None  # those that the page showed
    version: str  # of the job that the page showed


class _PreviewOrder(BaseModel):
    marking: Marking
    frame: _Number


class _ManifestOrder(BaseModel):
    marking: Marking
    name: str
    output: str
    run: bool


def create_app(session: ReviewSession) -> Starlette:
    """Return the application that serves the page and its requests. `server.py` guards it."""
    api: list[tuple[str, str, type[BaseModel], Callable[[ReviewSession, Any], object]]] = [
        ("GET", "state", _NoArguments, lambda session, _: session.refresh()),
        ("GET", "shots", _NoArguments, lambda session, _: session.list_shots()),
        ("GET", "item", _OfItem, lambda session, query: session.footage(query.item).describe()),
        ("GET", "picture", _PictureQuery, _picture),
        ("GET", "strip", _OfFrames, _strip),
        ("GET", "sheet", _OfShot, _contact_sheet),
        ("GET", "repair", _RepairQuery, _repair_outline),
        ("GET", "corrections", _OfItem, _corrections),
        ("POST", "add-edit", _EditChange, _add_edit),
        ("POST", "remove-edit", _EditChange, _remove_edit),
        ("POST", "sign-off", _SignOffChange, _sign_off),
        ("POST", "apply", _NoArguments, lambda session, _: session.apply_corrections()),
        ("POST", "preview", _PreviewOrder, _preview),
        ("POST", "manifest", _ManifestOrder, _save_manifest),
    ]
    routes = [
        Route(f"/api/{name}", _endpoint(session, model, handle), methods=[verb])
        for verb, name, model, handle in api
    ]
    return Starlette(routes=[*routes, Mount("/", StaticFiles(packages=[(__package__, "static")], html=True))])


def _endpoint(
    session: ReviewSession, arguments: type[BaseModel], handle: Callable[[ReviewSession, Any], object]
) -> Callable[[Request], Awaitable[Response]]:
    """Return an endpoint that checks its arguments, calls `handle` on a thread, and answers in JSON."""

    async def endpoint(request: Request) -> Response:
        try:
            if request.method == "POST":
                given = arguments.model_validate_json(await request.body())
            else:
                given = arguments.model_validate(dict(request.query_params))
            result = await run_in_threadpool(handle, session, given)
        except ValidationError as error:
            return _json({"error": "\n".join(describe_errors(error))}, 400)
        except VinbatchError as error:
            status = (
                409 if isinstance(error, ConflictError) else 400 if isinstance(error, RefusedError) else 500
            )
            return _json({"error": str(error)}, status)
        except Exception as error:
            return _json({"error": describe_unexpected_error(error)}, 500)
        return result if isinstance(result, Response) else _json(result)

    return endpoint


def _json(value: object, status: int = 200) -> Response:
    """Return a JSON response. It is ASCII, so that it can hold file names that are not valid UTF-8."""
    return Response(json.dumps(value, separators=(",", ":")), status, media_type="application/json")


def _check_frame(footage: Footage, frame: int) -> int:
    """Return the frame number, or refuse it if it is past the end."""
    if frame >= footage.reel.frames:
        raise RefusedError(f"there is no frame {frame}; the last is {footage.reel.frames - 1}")
    return frame


def _shot_frames(item: ReviewItem, shot: int) -> range:
    """Return the frames of a shot, or refuse its number."""
    if shot >= len(item.plan.shots):
        raise RefusedError(f"there is no shot {shot}")
    return range(*item.plan.shots[shot])


def _picture(session: ReviewSession, query: _PictureQuery) -> Response:
    """Return a part of one frame as a JPEG or PNG image."""
    footage = session.footage(query.item)
    asked = Rect(query.x, query.y, query.x + query.width, query.y + query.height)
    rect = asked & Rect(0, 0, *shown_size(footage.reel.header))
    if rect.empty or rect.width * rect.height > _MAX_PREVIEW_PIXELS * query.step**2:
        raise RefusedError("the preview lies outside the picture, or is too large")
    image = footage.preview(query.layer, _check_frame(footage, query.frame), rect, query.step, query.look)
    if query.lossless or query.layer == "mask":
        return Response(cv2.imencode(".png", image)[1].tobytes(), media_type="image/png")
    encoded = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
    return Response(encoded.tobytes(), media_type="image/jpeg")


def _strip(session: ReviewSession, query: _OfFrames) -> object:
    """Return the timecode and the number of repaired pixels of each frame in a range."""
    footage = session.footage(query.item)
    frames, header = range(query.first, _check_frame(footage, query.last) + 1), footage.reel.header
    if not 0 < len(frames) <= _MAX_STRIP_FRAMES:
        raise RefusedError(f"a strip has 1 to {_MAX_STRIP_FRAMES} frames")
    return {
        "pixels": footage.hole_pixels(frames) if isinstance(footage, ReviewItem) else [],
        "timecodes": [timecode_at(frame, header.rate, header.timecode) for frame in frames],
    }


def _contact_sheet(session: ReviewSession, query: _OfShot) -> object:
    """Return a shot's largest and most doubtful repairs."""
    item = session.item(query.item)
    shot = _shot_frames(item, query.shot)
    return {
        "largest": [repair._asdict() for repair in largest_repairs(item, shot)],
        "doubtful": [repair._asdict() for repair in doubtful_repairs(item, shot)],
    }


def _repair_outline(session: ReviewSession, query: _RepairQuery) -> object:
    """Return the outline of the repair at a point, or null."""
    item = session.item(query.item)
    return outline_at(item, _check_frame(item, query.frame), query.x, query.y, query.reach)


def _corrections(session: ReviewSession, query: _OfItem) -> object:
    """Return an item's edits and the job's sign-offs."""
    return session.job.describe_corrections(session.item(query.item))


def _add_edit(session: ReviewSession, change: _EditChange) -> object:
    """Save an edit. Return the corrections as they then are."""
    session.item(change.item).add_edit(change.edit, change.position)
    return _corrections(session, change)


def _remove_edit(session: ReviewSession, change: _EditChange) -> object:
    """Delete an edit. Return the corrections as they then are."""
    session.item(change.item).remove_edit(change.edit)
    return _corrections(session, change)


def _sign_off(session: ReviewSession, change: _SignOffChange) -> object:
    """Save a shot's state and note. Return the corrections as they then are."""
    if session.refresh()["version"] != change.version:
        raise ConflictError("The job has run again meanwhile. Look at the shot once more.")
    item = session.item(change.item)
    _shot_frames(item, change.shot)
    item.sign_off(change.shot, change.verdict, change.seen)
    return _corrections(session, change)


def _preview(session: ReviewSession, order: _PreviewOrder) -> object:
    """Repair a few frames of the source that is being marked. Return which."""
    frames, notes = session.source.preview_repair(order.marking, _check_frame(session.source, order.frame))
    return {"first": frames[0], "last": frames[-1], "notes": notes}


def _save_manifest(session: ReviewSession, order: _ManifestOrder) -> object:
    """Save the marking as a manifest, and start it if asked to. Return its path."""
    manifest = session.source.save_manifest(order.marking, order.name, order.output)
    if order.run:
        session.run_manifest(manifest, work_dir_of(manifest))
    return str(manifest)
