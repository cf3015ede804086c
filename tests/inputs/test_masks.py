from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from unittest.mock import Mock

import av
import cv2
import numpy as np
import pytest
from PIL import Image

from tests.reels import write_reel
from vinbatch.job.errors import RefusedError
from vinbatch.job.item import Box, make_item
from vinbatch.masks import sources
from vinbatch.masks.given import GivenMasks
from vinbatch.masks.images import box_mask, mask_stamps, read_mask, save_mask
from vinbatch.media.files import open_reel
from vinbatch.media.picture import PixelLayout
from vinbatch.media.reel import Header

HEADER = Header(Path("reel.mkv"), 64, 48, PixelLayout("rgb"), False, Fraction(24), "ffv1", True)
FRAMES = 12


def hole_of(frame):
    hole = np.zeros((48, 64), bool)
    hole[8:24, 2 * frame : 2 * frame + 16] = True
    return hole


HOLE = hole_of(4)


def painted(inside, outside, dtype=np.uint8, hole=HOLE):
    return np.array([outside, inside], dtype)[hole.astype(int)]


def indexed(colours, **info):
    image = Image.fromarray(HOLE.astype(np.uint8)).convert("P")
    image.putpalette(colours)
    image.info.update(info)
    return image


def write_masks(folder, numbers, name="{}.png", first=0):
    folder.mkdir(exist_ok=True)
    for number in numbers:
        Image.fromarray(hole_of(number - first)).save(folder / name.format(number))


def write_mask_video(path, frames=FRAMES, colour=(255, 255, 255)):
    pictures = [painted(colour, (0, 0, 0), hole=hole_of(frame)) for frame in range(frames)]
    return write_reel(path, pictures, codec="mpeg4", options={"qmin": "6", "g": "5"})


def holed(masks):
    return np.flatnonzero(masks.may_have_holes(range(FRAMES))).tolist()


@pytest.fixture
def given(tmp_path):
    def call(header=HEADER, frames=FRAMES, **values):
        item = make_item({"input": "reel.mkv", **values}, tmp_path)
        return GivenMasks(item, header, frames, tmp_path / "cache")

    return call


PAINTINGS = {
    "1-bit.png": HOLE,
    "1-bit.tif": HOLE,
    "grey.bmp": painted(255, 0),
    "video levels.png": painted(235, 16),
    "mid grey.png": painted(100, 3),
    "zero and one.png": painted(1, 0),
    "16-bit.png": painted(65535, 300, np.uint16),
    "255 in 16-bit.tif": painted(255, 2, np.uint16),
    "float.tif": painted(1, 0, np.float32),
    "white.jpg": painted((255, 255, 255), (0, 0, 0)),
    "blue.png": painted((0, 0, 255), (0, 0, 0)),
    "dark red label.png": indexed([0, 0, 0, 128, 0, 0]),
    "transparent index.png": indexed([255, 255, 255, 0, 0, 0], transparency=0),
    "opaque.png": painted((255, 255, 255, 255), (0, 0, 0, 255)),
    "white on clear white.png": painted((255, 255, 255, 255), (255, 255, 255, 0)),
    "black on clear.png": painted((0, 255), (0, 0)),
    "faint red on clear.png": painted((255, 0, 0, 90), (0, 0, 0, 0)),
    "é 100%d: [1].PNG": HOLE,
}


@pytest.mark.parametrize("name", PAINTINGS)
def test_an_image_is_read_as_meant(tmp_path, given, name):
    image = PAINTINGS[name]
    (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(tmp_path / name)
    masks = given(mask=name)
    assert np.array_equal(masks.hole(5), HOLE)
    assert not masks.warnings


def test_a_palette_counts_by_colour_not_by_index(tmp_path):
    indexed([255, 255, 255, 0, 0, 0]).save(tmp_path / "m.png")
    assert np.array_equal(read_mask(tmp_path / "m.png", HEADER), ~HOLE)


def test_black_and_white_paint_on_a_partly_clear_layer(tmp_path):
    layer = painted((255, 255), (0, 255))
    layer[40:] = 255, 0
    Image.fromarray(layer).save(tmp_path / "m.png")
    assert np.array_equal(read_mask(tmp_path / "m.png", HEADER), HOLE)


@pytest.mark.parametrize(("codec", "pix_fmt"), [("dpx", "gbrp10le"), ("exr", "gbrpf32le")])
def test_film_formats(tmp_path, codec, pix_fmt):
    encoder = av.CodecContext.create(codec, "w")
    encoder.width, encoder.height, encoder.pix_fmt = 64, 48, pix_fmt
    frame = av.VideoFrame.from_ndarray(painted((255, 255, 255), (0, 0, 0)), "rgb24")
    (tmp_path / f"m.{codec}").write_bytes(b"".join(map(bytes, encoder.encode(frame) + encoder.encode(None))))
    assert np.array_equal(read_mask(tmp_path / f"m.{codec}", HEADER), HOLE)


def test_masks_and_boxes_are_drawn_on_the_upright_picture(tmp_path):
    turned = replace(HEADER, quarter_turns=1, mirrored=True)
    shown = np.zeros((64, 48), bool)
    shown[2:6, 1:4] = True
    Image.fromarray(shown).save(tmp_path / "m.png")
    stored = read_mask(tmp_path / "m.png", turned)
    assert np.array_equal(np.rot90(stored)[:, ::-1], shown)
    assert np.array_equal(box_mask(Box(x=1, y=2, width=3, height=4), turned), stored)
    with pytest.raises(RefusedError, match=r"is 48x64, but reel\.mkv is 64x48"):
        read_mask(tmp_path / "m.png", HEADER)


def test_an_anamorphic_source_takes_masks_at_either_width(tmp_path):
    for stretch in (1, 2):
        Image.fromarray(HOLE.repeat(stretch, axis=1)).save(tmp_path / "m.png")
        assert np.array_equal(read_mask(tmp_path / "m.png", replace(HEADER, pixel_aspect=Fraction(2))), HOLE)


@pytest.mark.parametrize(
    ("first", "name", "path"),
    [
        (0, "{}.png", "masks"),
        (1, "reel2_{:04}_v3.png", "masks"),
        (1001, "m.{}.png", "masks/m.####.png"),
        (0, "{:03}.tif", "masks/%03d.tif"),
        (0, "m{}.png", "masks/*.png"),
    ],
)
def test_a_mask_for_every_frame_in_numeric_order(tmp_path, given, first, name, path):
    write_masks(tmp_path / "masks", range(first, first + FRAMES), name, first)
    for litter in ("._0.png", "Thumbs.db"):
        (tmp_path / "masks" / litter).touch()
    masks = given(mask=path)
    assert all(np.array_equal(masks.hole(frame), hole_of(frame)) for frame in range(FRAMES))


@pytest.mark.parametrize(("source_first", "mask_first"), [(0, 0), (86400, 86400), (86400, 0)])
@pytest.mark.parametrize("invert", [False, True])
def test_a_sparse_folder_is_matched_by_number(tmp_path, given, source_first, mask_first, invert):
    write_masks(tmp_path / "masks", [mask_first + 2, mask_first + 10], first=mask_first)
    masks = given(replace(HEADER, first_number=source_first), mask="masks", invert_mask=invert)
    assert holed(masks) == [2, 10]
    assert masks.hole(3) is None
    assert np.array_equal(masks.hole(10), hole_of(10) ^ invert)


@pytest.mark.parametrize("first", [0, 1, 86400])
def test_saved_masks_read_back_and_stay_sparse(tmp_path, given, first):
    header = replace(HEADER, width=48, height=64, quarter_turns=3, first_number=first)
    for frame in range(FRAMES):
        save_mask(tmp_path / "saved", frame, HOLE.T if frame == 7 else None, header)
    assert min((tmp_path / "saved").iterdir()).name == f"{first:07}.png"
    masks = given(header, mask="saved")
    assert holed(masks) == [7]
    assert np.array_equal(masks.hole(7), HOLE.T)


@pytest.mark.parametrize(("colour", "ragged"), [((255, 255, 255), 0), ((0, 0, 200), 16)])
def test_a_lossy_mask_video_in_any_order(tmp_path, given, colour, ragged):
    masks = given(mask=write_mask_video(tmp_path / "m.mp4", colour=colour))
    for frame in (6, 7, 11, 2, 7, 0):
        assert np.count_nonzero(masks.hole(frame) ^ hole_of(frame)) <= ragged
    masks.close()


def test_the_header_check_writes_nothing(tmp_path, given):
    given(frames=None, mask=write_mask_video(tmp_path / "m.mp4"), box="0,0,4,4@900-999").close()
    assert not (tmp_path / "cache").exists()


def test_boxes_join_the_mask_and_an_unchanged_hole_is_the_same_array(tmp_path, given):
    Image.fromarray(HOLE).save(tmp_path / "m.png")
    masks = given(mask="m.png", box="60,44,4,4@3-5", protect="m.png")
    assert [np.count_nonzero(masks.hole(frame)) for frame in (2, 3, 5, 6)] == [256, 272, 272, 256]
    assert masks.hole(3) is masks.hole(4) and masks.hole(7) is masks.hole(8)
    assert not masks.hole(3).flags.writeable
    assert np.array_equal(masks.protect(9), HOLE)
    assert given(box="0,0,1,1@3-5").may_have_holes(range(5, 8)).tolist() == [True, False, False]


@pytest.mark.parametrize("key", ["mask", "protect"])
def test_a_fingerprint_follows_the_pixels_of_its_own_frames(tmp_path, given, key):
    def prints(**values):
        masks = given(**{key: "masks"}, **values)
        return masks.fingerprint(range(6)), masks.fingerprint(range(6, 12))

    write_masks(tmp_path / "masks", [2, 8])
    before, stamps = prints(), mask_stamps(tmp_path / "masks")
    Image.fromarray(painted(255, 0, hole=hole_of(2))).convert("RGB").save(tmp_path / "masks/2.png")
    save_mask(tmp_path / "masks", 3, None, HEADER)
    assert prints() == before and mask_stamps(tmp_path / "masks") != stamps
    assert prints(box="0,0,4,4@6-7")[0] == before[0] and prints(box="0,0,4,4@6-7")[1] != before[1]
    Image.fromarray(HOLE).save(tmp_path / "masks/8.png")
    assert prints()[0] == before[0] and prints()[1] != before[1]


def test_planning_again_decodes_only_the_edited_masks(tmp_path, given, monkeypatch):
    write_masks(tmp_path / "masks", range(FRAMES))
    with closing(given(mask="masks")) as masks:
        assert len(holed(masks)) == FRAMES
    Image.new("RGB", (64, 48)).save(tmp_path / "masks/5.png")
    monkeypatch.setattr(sources, "read_mask", reader := Mock(wraps=read_mask))
    assert set(range(FRAMES)) - set(holed(given(mask="masks"))) == {5}
    assert reader.call_count == 1


def test_warnings(tmp_path, given):
    Image.fromarray(~HOLE).save(tmp_path / "negative.png")
    Image.new("L", (64, 48)).save(tmp_path / "black.png")
    write_masks(tmp_path / "masks", range(3))
    assert "92% of the frame, so the mask is probably inverted" in given(mask="negative.png").warnings[0]
    assert not given(mask="negative.png", invert_mask=True).warnings
    assert "is empty" in given(mask="black.png").warnings[0]
    assert holed(given(mask="black.png")) == []
    assert "stop at number 2" in given(mask="masks").warnings[0]


def test_a_scans_own_alpha(tmp_path, given):
    cv2.imwrite(str(tmp_path / "scan.png"), painted((9, 9, 9, 900), (9, 9, 9, 60000), np.uint16))
    reel = open_reel(tmp_path / "scan.png", tmp_path)
    (picture,) = reel.read(range(1))
    masks = given(reel.header, 1, input="scan.png", mask="alpha", invert_mask=True)
    assert np.array_equal(masks.from_alpha(picture), HOLE)
    assert masks.hole(0) is None and not masks.warnings
    assert "add --invert-mask" in given(reel.header, 1, input="scan.png", mask="alpha").warnings[0]


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        (range(13), "13 masks for the 12 frames"),
        (range(11), "11 masks for the 12 frames"),
        ([3, 12], r"numbered 3 to 12, but the frames of reel\.mkv are 0 to 11"),
        ([], "holds no images"),
    ],
)
def test_a_wrong_count_is_refused(tmp_path, given, numbers, message):
    write_masks(tmp_path / "masks", numbers)
    with pytest.raises(RefusedError, match=message):
        given(mask="masks")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("003.png", HOLE, "has the same frame number"),
        ("preview.png", HOLE, "no frame number in its name"),
        ("4.png", HOLE[1:], r"4\.png: the mask is 64x47"),
        ("4.png", None, r"4\.png: cannot read the mask"),
    ],
)
def test_a_bad_file_in_a_folder_is_refused(tmp_path, given, name, content, message):
    write_masks(tmp_path / "masks", [3, 9])
    (tmp_path / "masks" / name).touch()
    if content is not None:
        Image.fromarray(content).save(tmp_path / "masks" / name)
    with pytest.raises(RefusedError, match=message):
        given(frames=None, mask="masks")


def test_faults_are_refused_together(tmp_path, given):
    video = write_mask_video(tmp_path / "m.mp4", FRAMES + 1)
    with pytest.raises(RefusedError) as refusal:
        given(mask=video, protect="lost.png", box=["60,0,5,5", "0,0,5,5@3-12"])
    wanted = ["13 mask frames for the 12", "lost.png: cannot read", "outside the 64x48", "past the end"]
    for line, part in zip(str(refusal.value).splitlines(), wanted, strict=True):
        assert part in line
    with pytest.raises(RefusedError, match="has no alpha channel"):
        given(mask="alpha")
