"""Broken files fail by name, links are not followed, and any legal file name works."""

import os
from pathlib import Path

import av
import pytest

from tests.media.roundtrip import assert_only_hole_changed, read_pictures, write_output
from tests.reels import moving_frames, write_reel
from vinbatch.job.errors import MediaError
from vinbatch.media.files import exists, fingerprint, probe, same_media

FRAMES = moving_frames(20)


def packet_positions(path):
    """Return the file offset and size of each video packet."""
    with av.open(path) as container:
        return [(packet.pos, packet.size) for packet in container.demux(video=0) if packet.size]


def use_faststart(container, _):
    """Make a MOV file put its index first, so that it can be opened when truncated."""
    if container.format.name == "mov":
        container.container_options["movflags"] = "faststart"


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mkv", "ffv1"), ("a.mov", "prores"), ("a.mxf", "prores"), ("a.avi", "ffv1")]
)
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_file_names_the_frame(tmp_path, name, codec, share):
    path = write_reel(tmp_path / name, FRAMES, codec=codec, prepare=use_faststart)
    start, size = packet_positions(path)[12]
    os.truncate(path, start + int(size * share))
    with pytest.raises(MediaError, match=rf"{name}: frame 12 is damaged or missing"):
        read_pictures(path, tmp_path)


def overwrite(path, at, data):
    """Write `data` into a file at byte `at`."""
    with path.open("r+b") as file:
        file.seek(at)
        file.write(data)


@pytest.mark.parametrize("frame", [0, 1, 12])
def test_one_bad_byte_in_ffv1_names_the_frame(tmp_path, frame):
    path = write_reel(tmp_path / "a.mkv", FRAMES)
    at = packet_positions(path)[frame][0] + 100
    overwrite(path, at, bytes([path.read_bytes()[at] ^ 1]))
    with pytest.raises(MediaError, match=f"frame {frame} "):
        read_pictures(path, tmp_path)


def test_damage_that_the_demuxer_would_skip_names_the_frame(tmp_path):
    path = write_reel(tmp_path / "a.mkv", FRAMES)
    overwrite(path, packet_positions(path)[7][0] - 3, bytes(8))
    with pytest.raises(MediaError, match="frame 7 is damaged"):
        read_pictures(path, tmp_path)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "libx264"), ("a.mov", "mpeg2video"), ("a.mov", "prores")]
)
def test_damage_that_a_decoder_would_hide(tmp_path, name, codec):
    path = write_reel(tmp_path / name, FRAMES, codec=codec, options={"g": "10", "bf": "0"})
    start, size = packet_positions(path)[10]
    overwrite(path, start + (0 if codec == "prores" else size // 2), b"\0\0\1\xff" * (size // 12))
    with pytest.raises(MediaError, match="frame 10 is damaged"):
        read_pictures(path, tmp_path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nother.ts\n#EXT-X-ENDLIST\n"),
        ("list.mkv", "ffconcat version 1.0\nfile other.ts\n"),
    ],
)
def test_a_playlist_is_not_followed(tmp_path, name, text):
    write_reel(tmp_path / "other.ts", FRAMES, codec="mpeg2video")
    (tmp_path / name).write_text(text)
    with av.open(tmp_path / name) as unguarded:
        assert unguarded.streams.video
    with pytest.raises(MediaError, match="not a playlist"):
        probe(tmp_path / name)


def test_files_that_are_not_videos_are_refused(tmp_path):
    (tmp_path / "empty.mov").touch()
    (tmp_path / "huge.y4m").write_text("YUV4MPEG2 W20000 H2 F25:1\nFRAME\n")
    os.mkfifo(tmp_path / "pipe.mkv")
    causes = {
        "empty.mov": "cannot be read",
        "huge.y4m": "16384",
        "pipe.mkv": "not a regular",
        "no.mkv": "no such",
    }
    for name, cause in causes.items():
        with pytest.raises(MediaError, match=f"{name}: .*{cause}"):
            probe(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["映画 é", "100% %d ##", "concat:a|b", "-i 'x' [1]?", os.fsdecode(b"\xff"), "n" * 245]
)
def test_any_legal_name(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    source = write_reel(Path(f"{name}.mkv"), FRAMES[:2])
    write_output(source, Path(name, "%02d.png"), tmp_path)
    write_output(Path(name), Path(name, "b", f"{name}.mkv"), tmp_path, changed=())
    assert_only_hole_changed(
        read_pictures(source, tmp_path), read_pictures(Path(name, "b", f"{name}.mkv"), tmp_path)
    )


def test_tags_that_are_not_utf8(tmp_path):
    source = write_reel(
        tmp_path / "a.mkv", FRAMES[:2], prepare=lambda file, _: file.metadata.update(title="Cafe!")
    )
    source.write_bytes(source.read_bytes().replace(b"Cafe!", b"Caf\xe9!"))
    write_output(source, tmp_path / "b.mkv", tmp_path)
    assert b"Caf\xe9!" in (tmp_path / "b.mkv").read_bytes()


def test_the_source_is_recognised_under_other_names(tmp_path):
    source = write_reel(tmp_path / "a.mkv", FRAMES[:2])
    (tmp_path / "soft.mkv").symlink_to(source)
    (tmp_path / "hard.mkv").hardlink_to(source)
    (tmp_path / "alias").symlink_to("scan")
    pattern = tmp_path / "scan" / "%04d.png"
    write_output(source, pattern, tmp_path)
    assert same_media(source, tmp_path / "soft.mkv") and same_media(source, tmp_path / "hard.mkv")
    for name in ("scan", "alias", "alias/####.png", "scan/0001.png"):
        assert same_media(pattern, tmp_path / name) and same_media(tmp_path / name, pattern)
    for name in ("b.mkv", "scan/b.mkv", "scan/clean.%04d.png", "scan/clean"):
        assert not same_media(pattern, tmp_path / name)


def test_a_fingerprint_covers_the_images_only(tmp_path):
    pattern = tmp_path / "scan" / "%04d.png"
    (tmp_path / "scan" / "%04d.png.vinbatch").mkdir(parents=True)
    assert not exists(pattern) and not exists(pattern.parent)
    assert fingerprint(pattern) == fingerprint(tmp_path / "nothing.mkv")
    write_output(write_reel(tmp_path / "a.mkv", FRAMES[:2]), pattern, tmp_path)
    key, moved = fingerprint(pattern), pattern.parent.rename(tmp_path / "moved")
    assert exists(moved) and fingerprint(moved) == key
    (moved / "0001.png").write_bytes(b"changed")
    assert fingerprint(moved) != key
