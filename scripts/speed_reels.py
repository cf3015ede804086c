"""The reels that `bench_speed.py` runs on, each built from one given video by the ffmpeg command."""

import subprocess
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

_SPECKS = 50  # a frame
_TURN_FRAMES = 100  # a video is played this far, and then backwards


class Coding(NamedTuple):
    """An encoder with its options, for a reel and for its plain transcode."""

    suffix: str
    pix_fmt: str
    encoder: str
    options: str  # KEY=VALUE words

    def arguments(self) -> str:
        """Return the ffmpeg command's output options."""
        words = (f"-{key}:v {value}" for key, value in (word.split("=") for word in self.options.split()))
        return f"-pix_fmt {self.pix_fmt} -c:v {self.encoder} {' '.join(words)}"


FFV1 = Coding(".mkv", "yuv422p10le", "ffv1", "level=3 g=1 slices=16 slicecrc=1")
PRORES_HQ = Coding(".mov", "yuv422p10le", "prores_aw", "profile=3")  # the encoder that vinbatch uses
XDCAM = Coding(".mxf", "yuv422p", "mpeg2video", "b=50M minrate=50M maxrate=50M bufsize=17825792 g=12 bf=2")


def ffmpeg(*arguments: object) -> list[str]:
    """Return a command line. Strings are split at spaces; paths are not."""
    words = [word for part in arguments for word in (part.split() if isinstance(part, str) else [str(part)])]
    return ["ffmpeg", "-nostdin", "-v", "error", "-y", *words]


@dataclass(frozen=True)
class Reels:
    """Builds each reel in `folder` when it is first asked for. All are one shot at 25 frames a second."""

    video: Path
    folder: Path

    def clean(self, coding: Coding, frames: int, size: str = "1920:1080") -> Path:
        graph = f"-filter_complex {_played_to_and_fro(0, size)} -an -r 25 -frames:v {frames}"
        name = f"clean-{size.replace(':', 'x')}-{frames}{coding.suffix}"
        return self._build(name, "-i", self.video, graph, coding.arguments())

    def dirty(self, coding: Coding, frames: int) -> Path:
        graph = (
            _played_to_and_fro(1, "1920:1080") + "[picture];[picture][0:v]overlay=format=yuv422p10:shortest=1"
        )
        arguments = _dirt_input(1920, 1080), "-i", self.video, f"-an -r 25 -filter_complex {graph}"
        return self._build(
            f"dirty-{frames}{coding.suffix}", *arguments, coding.arguments(), feed=_dirt(frames, 1920, 1080)
        )

    def dirty_4k_dpx(self, frames: int) -> Path:
        folder = self.folder / "4k"
        if not (folder / f"{frames:04}.dpx").exists():
            folder.mkdir(parents=True, exist_ok=True)
            graph = (
                _played_to_and_fro(1, "4096:2160")
                + "[picture];[picture][0:v]overlay=format=yuv422p10:shortest=1"
            )
            arguments = (
                _dirt_input(4096, 2160),
                "-i",
                self.video,
                f"-r 25 -filter_complex {graph} -pix_fmt rgb48le",
            )
            _run(ffmpeg(*arguments, folder / "%04d.dpx"), _dirt(frames, 4096, 2160))
        return folder

    def _build(self, name: str, *arguments: object, feed: Iterable[bytes] = ()) -> Path:
        path, partial = self.folder / name, self.folder / f"partial-{name}"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            _run(ffmpeg(*arguments, partial), feed)
            partial.rename(path)
        return path


def _played_to_and_fro(source: int, size: str) -> str:
    """Return filters that play an input's start forward and back for ever, scaled to `size`."""
    return (
        f"[{source}:v]trim=end_frame={_TURN_FRAMES},split[a][b];[b]reverse[r];[a][r]concat,"
        f"loop=-1:{2 * _TURN_FRAMES},settb=1/25,setpts=N,format=yuv422p10le,scale={size},setsar=1"
    )


def _run(command: list[str], feed: Iterable[bytes]) -> None:
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        process.stdin.writelines(feed)
    if process.returncode:
        raise SystemExit(f"ffmpeg could not build {command[-1]}")


def _dirt_input(width: int, height: int) -> str:
    return f"-f rawvideo -pix_fmt rgba -s {width}x{height} -r 25 -i pipe:0"


def _dirt(frames: int, width: int, height: int) -> Iterator[bytes]:
    """Yield RGBA frames of dark and bright specks, whose size follows the picture's."""
    rng = np.random.default_rng(0)
    for _ in range(frames):
        sheet = np.zeros((height, width, 4), np.uint8)
        for centre in rng.uniform((0, 0), (width, height), (_SPECKS, 2)):
            outline = centre + rng.normal(0, rng.uniform(2, 8) * height / 1080, (6, 2))
            level, opacity = int(rng.choice((10, 245))), int(rng.uniform(150, 255))
            cv2.fillPoly(sheet, [cv2.convexHull(outline.astype(np.int32))], (level, level, level, opacity))
        yield sheet.tobytes()
