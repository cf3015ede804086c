"""Image sequences keep their names, their headers and every sample outside the hole."""

import struct
from fractions import Fraction

import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from tests.media.roundtrip import HOLE, assert_only_hole_changed, read_pictures, write_output
from tests.media.scanner_files import build_dpx, random_samples
from tests.reels import moving_frames, read_planes, write_reel
from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.media.files import open_reel, probe


def patch_sequence(folder, suffix, write):
    """Send three files written by `write(path, seed)`; return the changed one's source and output."""
    (folder / "in").mkdir()
    names = [f"reel1.{number:07d}.{suffix}" for number in (86399, 86400, 86401)]
    for seed, name in enumerate(names):
        write(folder / "in" / name, seed)
    _, target = write_output(folder / "in", folder / "out", folder, step=2)
    assert target.copies and not target.warnings
    assert sorted(file.name for file in (folder / "out").iterdir()) == names
    for name in names[::2]:
        assert (folder / "in" / name).read_bytes() == (folder / "out" / name).read_bytes()
    if target.lossless:
        assert_only_hole_changed(read_pictures(folder / "in", folder), read_pictures(folder / "out", folder))
    return folder / "in" / names[1], folder / "out" / names[1]


def read_samples(path):
    """Return one image file's planes and alpha as (H, W, components) samples."""
    (picture,) = read_pictures(path, path.parent)
    return np.dstack([plane for plane in (*picture.planes, picture.alpha) if plane is not None])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("components", [1, 3, 4])
@pytest.mark.parametrize(
    ("depth", "packing"), [(8, 0), (10, 0), (10, 1), (10, 2), (12, 0), (12, 1), (12, 2), (16, 0)]
)
def test_dpx_changes_only_in_the_bits_of_the_hole(tmp_path, order, components, depth, packing):
    def contents(samples):
        return build_dpx(samples, depth, packing=packing, order=order, offset=2500)

    source, output = patch_sequence(
        tmp_path,
        "dpx",
        lambda path, seed: path.write_bytes(contents(random_samples(depth, components, seed))),
    )
    samples = random_samples(depth, components, 1)
    np.testing.assert_array_equal(read_samples(source), samples)
    if (depth, packing) not in ((10, 0), (10, 2)) and (depth, components) != (
        12,
        4,
    ):  # FFmpeg agrees, where it can
        np.testing.assert_array_equal(np.dstack(read_planes(source)[0]), samples)
    samples[..., 0][HOLE] ^= (1 << depth) - 1
    assert output.read_bytes() == contents(samples)


@pytest.mark.parametrize(("depth", "components"), [(8, 3), (10, 1), (16, 3)])
def test_dpx_whose_lines_run_together(tmp_path, depth, components):
    samples = random_samples(depth, components, 0)
    source, _ = patch_sequence(
        tmp_path, "dpx", lambda path, _: path.write_bytes(build_dpx(samples, depth, padded=False))
    )
    np.testing.assert_array_equal(read_samples(source), samples)


def test_a_dpx_header_reaches_a_video(tmp_path):
    (tmp_path / "a.dpx").write_bytes(build_dpx(random_samples(10, 3, 0), 10))
    _, target = write_output(tmp_path / "a.dpx", tmp_path / "b.mkv", tmp_path, changed=[0])
    header = probe(target.path)
    assert (header.timecode, header.rate, header.pix_fmt) == (
        "01:02:03:04",
        Fraction(24000, 1001),
        "gbrp10le",
    )
    assert_only_hole_changed(
        read_pictures(tmp_path / "a.dpx", tmp_path), read_pictures(target.path, tmp_path), [0]
    )
    assert probe(tmp_path / "a.dpx", fps=Fraction(18)).rate == 18


@pytest.mark.parametrize(
    ("depth", "components", "options"),
    [
        (8, 1, {}),
        (16, 3, {"byteorder": ">", "rowsperstrip": 5}),
        (16, 4, {"planarconfig": "separate"}),
        (16, 3, {"compression": "zlib", "predictor": True, "rowsperstrip": 4, "byteorder": ">"}),
        (8, 3, {"compression": "zlib", "tile": (16, 16), "bigtiff": True}),
    ],
)
def test_tiff(tmp_path, depth, components, options):
    def write(path, seed):
        samples = random_samples(depth, components, seed).squeeze()
        samples = np.moveaxis(samples, 2, 0) if "planarconfig" in options else samples
        kind = "rgb" if components > 1 else "minisblack"
        tifffile.imwrite(path, samples, photometric=kind, software="Scanner 9", **options)

    source, output = patch_sequence(tmp_path, "tif", write)
    np.testing.assert_array_equal(read_samples(source), random_samples(depth, components, 1))
    with tifffile.TiffFile(source) as old, tifffile.TiffFile(output) as new:
        assert (new.pages[0].software, new.pages[0].compression) == ("Scanner 9", old.pages[0].compression)
    if "compression" not in options:
        changed = np.frombuffer(source.read_bytes(), "u1") != np.frombuffer(output.read_bytes(), "u1")
        assert changed.sum() == 64 * depth // 8


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits"])
@pytest.mark.parametrize(("depth", "components"), [(8, 3), (8, 4), (16, 1)])
def test_tiff_from_libtiff_that_grows(tmp_path, compression, depth, components):
    def write(path, seed):
        samples = random_samples(depth, components, seed)
        samples[:12, :, :] = 7
        predictor = {317: 2} if compression == "tiff_lzw" else {}
        Image.fromarray(samples.squeeze()).save(
            path, compression=compression, strip_size=300, tiffinfo=predictor
        )

    _, output = patch_sequence(tmp_path, "tiff", write)
    with Image.open(output) as image:
        assert image.info["compression"] == compression
        np.testing.assert_array_equal(image, read_samples(output).squeeze())


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P", "1", "I;16"])
def test_png_keeps_its_chunks(tmp_path, mode):
    def write(path, seed):
        notes = PngImagePlugin.PngInfo()
        notes.add_text("Keycode", "KJ 23 1234")
        image = (
            Image.fromarray(random_samples(8, 3, seed)).convert(mode)
            if mode != "I;16"
            else Image.fromarray(random_samples(16, 1, seed)[..., 0])
        )
        image.save(path, pnginfo=notes)

    with Image.open(patch_sequence(tmp_path, "png", write)[1]) as image:
        assert image.text == {"Keycode": "KJ 23 1234"}


@pytest.mark.parametrize("dtype", ["f2", "f4"])
@pytest.mark.parametrize("compression", ["PIZ", "DWAA"])
def test_exr_keeps_attributes_channels_and_range(tmp_path, dtype, compression):
    def write(path, seed):
        values = (random_samples(8, 5, seed) / 16 - 2).astype(dtype)
        channels = {name: values[..., index].copy() for index, name in enumerate("RGBAZ")}
        header = {"compression": getattr(OpenEXR, f"{compression}_COMPRESSION"), "owner": "The archive"}
        header["timeCode"] = OpenEXR.TimeCode(1, 2, 3, 4, False, False, False, False, False, False, *[0] * 8)
        OpenEXR.File(header, channels).write(str(path))

    old, new = (
        OpenEXR.File(str(path), separate_channels=True) for path in patch_sequence(tmp_path, "exr", write)
    )
    assert new.header()["owner"] == "The archive" and probe(tmp_path / "out").timecode == "01:02:03:04"
    np.testing.assert_array_equal(new.channels()["Z"].pixels, old.channels()["Z"].pixels)
    with pytest.raises(RefusedError, match="FFV1 cannot hold the source's floating-point range"):
        write_output(tmp_path / "in", tmp_path / "b.mkv", tmp_path)


@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_jpeg_is_lossy_only_where_repaired(tmp_path, mode):
    frames = [Image.fromarray(frame).convert(mode) for frame in moving_frames(3)]
    source, output = patch_sequence(
        tmp_path, "JPG", lambda path, seed: frames[seed].save(path, comment="Reel 1")
    )
    with Image.open(source) as old, Image.open(output) as new:
        assert new.info["comment"] == b"Reel 1"
        assert np.abs(np.int16(old) - np.int16(new))[16:].mean() < 2


@pytest.mark.parametrize("suffix", ["dpx", "tif", "png"])
@pytest.mark.parametrize("pix_fmt", ["bgr0", "gbrp16le", "gray16le"])
def test_video_to_sequence_and_back(tmp_path, suffix, pix_fmt):
    source = write_reel(tmp_path / "a.mkv", moving_frames(3, 37, 23), pix_fmt=pix_fmt, audio=True)
    _, target = write_output(source, tmp_path / "b" / f"####.{suffix}", tmp_path)
    assert target.lossless and any("audio track 1" in warning for warning in target.warnings)
    write_output(tmp_path / "b" / f"%04d.{suffix}", tmp_path / "c.mkv", tmp_path, changed=())
    assert_only_hole_changed(read_pictures(source, tmp_path), read_pictures(tmp_path / "c.mkv", tmp_path))


def test_files_are_sorted_by_number_and_stray_files_are_ignored(tmp_path):
    for number in (8, 9, 10, 11):
        Image.new("L", (4, 4), number).save(tmp_path / f"take2_{number}.png")
    for name in ("._take2_8.png", "Thumbs.db", "poster.jpg", "take2_8.png.md5"):
        (tmp_path / name).touch()
    assert [picture.planes[0][0, 0] for picture in read_pictures(tmp_path, tmp_path)] == [8, 9, 10, 11]
    (tmp_path / "take3_1.png").touch()
    with pytest.raises(MediaError, match="holds 2 sequences"):
        probe(tmp_path)


@pytest.mark.parametrize("suffix", ["dpx", "tif", "png", "exr", "jpg"])
@pytest.mark.parametrize("fault", ["missing", "empty", "headerless", "cut short"])
def test_a_bad_frame_is_named_even_if_it_needs_no_repair(tmp_path, capfd, suffix, fault):
    write_output(
        write_reel(tmp_path / "a.mkv", moving_frames(3)), tmp_path / "scan" / f"%03d.{suffix}", tmp_path
    )
    bad = tmp_path / "scan" / f"001.{suffix}"
    data = bad.read_bytes()
    bad.write_bytes({"headerless": bytes(64) + data[64:], "cut short": data[:-300]}.get(fault, b""))
    if fault == "missing":
        bad.unlink()
    with pytest.raises(MediaError, match=rf"001\.{suffix}: frame 1 "):
        open_reel(tmp_path / "scan", tmp_path)
    assert capfd.readouterr().err == ""


def test_a_frame_of_another_size_is_named(tmp_path):
    for number, width in enumerate((4, 5)):
        Image.new("L", (width, 4)).save(tmp_path / f"{number}.png")
    with pytest.raises(MediaError, match=r"1\.png: frame 1 is 5x4"):
        read_pictures(tmp_path, tmp_path)


def test_an_absurd_size_is_refused(tmp_path):
    data = bytearray(build_dpx(random_samples(10, 3, 0), 10))
    struct.pack_into(">2I", data, 772, 100_000, 100_000)
    (tmp_path / "a.dpx").write_bytes(data)
    with pytest.raises(MediaError, match="100000x100000, is outside the limits"):
        probe(tmp_path / "a.dpx")
