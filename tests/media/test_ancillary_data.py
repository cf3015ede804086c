"""Captions, profiles, cover art, alpha, dates and speaker labels are kept, or their loss is announced."""

import io

import av
import numpy as np
import pytest
from PIL import Image, ImageCms

from tests.media.recordings import (
    DV_DATE_PACKS,
    read_side_data,
    repair_and_verify,
    write_captioned_mpeg2,
    write_dv,
    write_with_alpha,
    write_with_cover_art,
    write_with_speakers,
)
from tests.media.roundtrip import read_pictures
from tests.reels import moving_frames, read_packets, read_rgb, write_reel
from vinbatch.media.files import probe

RAMP = np.tile(np.arange(0, 256, 4, dtype=np.uint8), (48, 1))


@pytest.mark.parametrize(("name", "codec"), [("b.mp4", None), ("b.mkv", "hevc"), ("b.ts", "mpeg2")])
def test_captions_are_carried_to_encoded_frames(tmp_path, name, codec):
    source = write_captioned_mpeg2(tmp_path / "a.m2v", 20, first=4)
    assert "captions" not in repair_and_verify(source, tmp_path / name, codec=codec, max_segment_frames=3)
    captions = read_side_data(source, "A53_CC")
    assert len(set(captions)) == 17 and read_side_data(tmp_path / name, "A53_CC") == captions


def test_late_captions_that_cannot_be_held_are_named(tmp_path):
    source = write_captioned_mpeg2(tmp_path / "a.m2v", 10, first=4)
    repair_and_verify(source, tmp_path / "b.mp4")
    for captioned in (source, tmp_path / "b.mp4"):
        warnings = repair_and_verify(captioned, tmp_path / f"{captioned.stem}.mkv")
        assert "closed captions (from frame 4) cannot be kept" in warnings


def test_an_icc_profile_is_carried_or_named(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for number, rgb in enumerate(moving_frames(2)):
        Image.fromarray(rgb).save(tmp_path / f"{number}.tif", icc_profile=profile)
    source = tmp_path / "%d.tif"
    for name, codec in (("a.mov", None), ("b.mov", None), ("c.mp4", None), ("d.mov", "png")):
        assert "ICC" not in repair_and_verify(source, tmp_path / name, codec=codec)
        if codec == "png":  # `read_side_data` would crash PyAV
            images = [Image.open(io.BytesIO(packet)) for packet in read_packets(tmp_path / name)]
            assert [image.info["icc_profile"] for image in images] == [profile] * 2
        else:
            assert read_side_data(tmp_path / name, "ICC_PROFILE") == [profile] * 2
        source = tmp_path / name
    assert probe(tmp_path / "b.mov").tags.matrix == 1
    assert "ICC profile cannot be kept" in repair_and_verify(tmp_path / "a.mov", tmp_path / "e.mkv")


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA", "P", "1", "I;16"])
def test_a_png_with_an_icc_profile_is_read(tmp_path, mode):
    Image.new(mode, (32, 32)).save(tmp_path / "a.png", icc_profile=b"a profile")
    assert [found.sample for found in probe(tmp_path / "a.png").ancillary] == [b"a profile"]
    repair_and_verify(tmp_path / "a.png", tmp_path / "b.png")
    with Image.open(tmp_path / "b.png") as image:
        assert image.info["icc_profile"] == b"a profile"


@pytest.mark.parametrize("source", ["a.mkv", "a.mp4"])
@pytest.mark.parametrize("name", ["b.mkv", "b.mp4", "b.ts"])
def test_cover_art_stays_cover_art_or_is_named(tmp_path, source, name):
    image = write_with_cover_art(tmp_path / source)
    warnings = repair_and_verify(tmp_path / source, tmp_path / name)
    with av.open(tmp_path / name) as container:
        covers = [bool(s.disposition & av.stream.Disposition.attached_pic) for s in container.streams.video]
    if name == "b.ts":
        assert covers == [False] and "cover art track 1 (png) cannot be kept" in warnings
    else:
        assert covers == [False, True] and read_packets(tmp_path / name, "video", 1) == [image]


@pytest.mark.parametrize("codec", ["libvpx", "libvpx-vp9"])
@pytest.mark.parametrize("name", ["b.mkv", "b.webm"])
def test_alpha_coded_beside_the_packets_is_kept(tmp_path, codec, name):
    source = write_with_alpha(tmp_path / "a.webm", [RAMP, RAMP[:, ::-1], RAMP], codec)
    assert "source's" not in repair_and_verify(source, tmp_path / name, max_segment_frames=2)
    alphas = [picture.alpha for picture in read_pictures(tmp_path / name, tmp_path)]
    np.testing.assert_allclose(np.int16(alphas), np.int16([RAMP, RAMP[:, ::-1], RAMP]), atol=5)


def test_alpha_that_cannot_be_held_is_named(tmp_path):
    source = write_with_alpha(tmp_path / "a.webm", [RAMP])
    assert "loses the source's alpha" in repair_and_verify(source, tmp_path / "b.mp4")


def test_a_mask_video_is_read_by_its_alpha(tmp_path):
    alpha, frames = np.zeros((48, 64), np.uint8), moving_frames(2)
    alpha[16:32, 16:32] = 255
    mask, source = (
        write_with_alpha(tmp_path / "mask.webm", [alpha] * 2),
        write_reel(tmp_path / "a.mkv", frames),
    )
    repair_and_verify(source, tmp_path / "b.mkv", box=None, mask=mask)
    changed = (read_rgb(tmp_path / "b.mkv")[0] != frames[0]).any(axis=2)
    assert changed[alpha > 0].mean() > 0.5 and not changed[alpha == 0].any()


def write_dv_tape(path):
    """Write three DV frames with a date, and from the second on with captions and a timecode that jumps."""

    def packs(frame):
        return DV_DATE_PACKS + (b"\x65HI\x80\x80\x13\x00\x00%c\x01" % frame) * (frame > 0)

    return write_dv(path, [(3, "bff", 1)], packs)


def test_repaired_dv_frames_keep_all_but_their_picture(tmp_path):
    source = write_dv_tape(tmp_path / "a.dv")
    assert "cannot be kept" not in repair_and_verify(source, tmp_path / "b.mov", box="16,16,8,8@1-2")
    for number, pair in enumerate(zip(read_packets(source), read_packets(tmp_path / "b.mov"), strict=True)):
        old, new = (np.frombuffer(frame, np.uint8).reshape(-1, 80) for frame in pair)
        assert set(old[(old != new).any(axis=1), 0] >> 5) == ({4} if number else set())


def test_dv_data_that_cannot_be_held_is_named_and_the_date_becomes_a_tag(tmp_path):
    warnings = repair_and_verify(write_dv_tape(tmp_path / "a.dv"), tmp_path / "b.mkv")
    for name in ("date on each DV frame", "closed captions (from frame 1)", "DV timecode (from frame 2)"):
        assert f"{name} cannot be kept" in warnings
    with av.open(tmp_path / "b.mkv") as container:
        assert container.metadata["DATE_RECORDED"] == "1999-07-04 12:00:00"


@pytest.mark.parametrize("layout", ["5.1(side)", "FL"])
def test_speaker_labels_are_kept_or_named(tmp_path, layout):
    source = write_with_speakers(tmp_path / "a.mov", layout)
    assert "speaker" not in repair_and_verify(source, tmp_path / "b.mov")
    assert f"{layout}" in repair_and_verify(source, tmp_path / "b.mkv").partition("speaker labels")[2]
    with av.open(tmp_path / "b.mov") as kept, av.open(tmp_path / "b.mkv") as tagged:
        assert layout in kept.streams.audio[0].layout.name
        assert layout in tagged.streams.audio[0].metadata["CHANNEL_LAYOUT"]


@pytest.mark.parametrize(("pix_fmt", "warned"), [("yuva444p12le", True), ("yuva444p16le", False)])
def test_an_output_that_older_tools_cannot_open_is_named(tmp_path, pix_fmt, warned):
    source = write_reel(tmp_path / "a.mkv", moving_frames(1), pix_fmt=pix_fmt)
    assert ("FFmpeg 5.1" in repair_and_verify(source, tmp_path / "b.mkv")) == warned
