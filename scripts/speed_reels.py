"""The reels that `bench_speed.py` runs on, built from given videos by the ffmpeg command."""

import subprocess
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

FFV1 = "-c:v ffv1 -level 3 -g 1 -slices 16 -slicecrc 1"
PRORES_HQ = "-c:v prores_aw -profile:v 3"  # the encoder that vinbatch uses
_SPECKS = 50


def ffmpeg(*arguments: object) -> list[str]:
    """Return a command line. Strings are split at spaces; paths are not."""
    words = [word for part in arguments for word in (part.split() if isinstance(part, str) else [str(part)])]
    return ["ffmpeg", "-nostdin", "-v", "error", "-y", *words]


@dataclass(frozen=True)
class Reels:
    """Builds each reel in `folder` when it is first asked for."""

    videos: list[Path]
    folder: Path
    frames: int

    def clean(self) -> Path:
        return self._build("clean.mkv", *self._joined(), f"-frames:v {self.frames}", FFV1)

    def prores(self) -> Path:
        return self._build("prores.mov", *self._joined(), f"-frames:v {self.frames}", PRORES_HQ)

    def dirty(self) -> Path:
        dirt = "-f rawvideo -pix_fmt rgba -s 1920x1080 -r 24 -i pipe:0"
        overlay = "[picture];[picture][0:v]overlay=format=yuv422p10:shortest=1,format=yuv422p10le"
        return self._build("dirty.mkv", dirt, *self._joined(1, overlay), FFV1, feed=_dirt(self.frames))

    def shot(self, frames: int) -> Path:
        """One 720p shot: the first video's start, played forward and back as often as it takes."""
        graph = (
            "trim=end_frame=100,scale=1280:720,format=yuv422p10le,split[a][b];[b]reverse[r];"
            "[a][r]concat,loop=-1:200,setpts=N/24/TB"
        )
        options = f"-filter_complex {graph} -an -r 24 -frames:v {frames}"
        return self._build(f"shot-{frames}.mkv", "-i", self.videos[0], options, FFV1)

    def sequence_4k(self, frames: int) -> Path:
        folder = self.folder / "4k"
        if not (folder / f"{frames:04}.dpx").exists():
            folder.mkdir(exist_ok=True)
            options = f"-vf scale=4096:2160 -pix_fmt rgb48le -frames:v {frames}"
            subprocess.run(ffmpeg("-i", self.videos[0], options, folder / "%04d.dpx"), check=True)
        return folder

    def _joined(self, first_input: int = 0, then: str = "") -> list[object]:
        """Times are whole frames, since rounded ones would lay one sheet of dirt over two pictures."""
        inputs = range(first_input, first_input + len(self.videos))
        scaled = "".join(f"[{n}:v]scale=1920:1080,setsar=1,format=yuv422p10le[v{n}];" for n in inputs)
        joined = "".join(f"[v{n}]" for n in inputs) + f"concat=n={len(inputs)},settb=1/24,setpts=N{then}"
        return [
            *(part for video in self.videos for part in ("-i", video)),
            "-an -r 24 -filter_complex",
            scaled + joined,
        ]

    def _build(self, name: str, *arguments: object, feed: Iterable[bytes] = ()) -> Path:
        path, partial = self.folder / name, self.folder / f"partial-{name}"
        if not path.exists():
            with subprocess.Popen(ffmpeg(*arguments, partial), stdin=subprocess.PIPE) as process:
                process.stdin.writelines(feed)
            if process.returncode:
                raise SystemExit(f"ffmpeg could not build {name}")
            partial.rename(path)
        return path


def _dirt(frames: int) -> Iterator[bytes]:
    """Yield RGBA frames of dark and bright specks."""
    rng = np.random.default_rng(0)
    for _ in range(frames):
        sheet = np.zeros((1080, 1920, 4), np.uint8)
        for centre in rng.uniform((0, 0), (1920, 1080), (_SPECKS, 2)):
            outline = centre + rng.normal(0, rng.uniform(2, 8), (6, 2))
            level, opacity = int(rng.choice((10, 245))), int(rng.uniform(150, 255))
            cv2.fillPoly(sheet, [cv2.convexHull(outline.astype(np.int32))], (level, level, level, opacity))
        yield sheet.tobytes()
