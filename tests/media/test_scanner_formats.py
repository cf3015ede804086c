"""Y'CbCr DPX and TIFF, 12-bit TIFF and Cineon are read and patched. Other kinds are not called damaged."""

import av
import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.media.recordings import repair_and_verify
from tests.media.roundtrip import assert_only_hole_changed, read_pictures, write_output
from tests.media.scanner_files import build_cineon, build_dpx, build_tiff, random_samples
from tests.reels import moving_frames, read_planes
from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.media.files import probe


def assert_read_and_patched(folder, name, data, planes):
    """Check that a file holds `planes`, is patched in the hole only, and is repaired into FFV1."""
    source, output = folder / name, folder / f"patched-{name}"
    source.write_bytes(data)
    (picture,) = read_pictures(source, folder)
    for found, expected in zip((*picture.planes, picture.alpha), planes, strict=False):
        np.testing.assert_array_equal(found, expected)
    write_output(source, output, folder, changed=(0,))
    assert_only_hole_changed([picture], read_pictures(output, folder), (0,))
    repair_and_verify(source, folder / "b.mkv", box="9,7,5,5")
    repair_and_verify(source, folder / f"repaired-{name}", box="9,7,5,5")
    return output


@pytest.mark.parametrize("depth", [8, 10, 16])
@pytest.mark.parametrize(("descriptor", "components"), [(100, 2), (101, 3), (102, 3), (103, 4)])
def test_ycbcr_dpx(tmp_path, depth, descriptor, components):
    samples = random_samples(depth, components, 0)[:, :24]
    chroma = (
        (samples[:, ::2, 0], samples[:, 1::2, 0]) if descriptor < 102 else (samples[..., 0], samples[..., 2])
    )
    planes = (samples[..., 1], *chroma, *[samples[..., -1]] * (descriptor % 2))
    data = build_dpx(samples, depth, descriptor=descriptor)
    assert len(assert_read_and_patched(tmp_path, "a.dpx", data, planes).read_bytes()) == len(data)
    if depth == 8 and descriptor == 102:  # the kind that FFmpeg reads too
        assert all(map(np.array_equal, read_planes(tmp_path / "a.dpx")[0], planes))


@pytest.mark.parametrize("order", "<>")
def test_cineon(tmp_path, order):
    samples = random_samples(10, 3, 0)
    output = assert_read_and_patched(
        tmp_path, "a.cin", build_cineon(samples, order), np.moveaxis(samples, 2, 0)
    )
    assert output.read_bytes() == build_cineon(np.dstack(read_pictures(output, tmp_path)[0].planes), order)
    assert probe(output).rate == 18
    with pytest.raises(RefusedError, match="Cineon is written only from Cineon"):
        write_output(tmp_path / "b.mkv", tmp_path / "%d.cin", tmp_path)


@pytest.mark.parametrize("depth", [10, 12, 14])
def test_tiff_of_packed_samples(tmp_path, depth):
    samples = random_samples(depth, 3, 0)
    rows = ["".join(f"{value:0{depth}b}" for value in row.ravel()) for row in samples]
    rows = [int(bits + "0" * (-len(bits) % 8), 2).to_bytes(-(-len(bits) // 8)) for bits in rows]
    data = build_tiff([b"".join(rows[:9]), b"".join(rows[9:])], 25, 17, depth=depth, photometric=2, rows=9)
    assert_read_and_patched(tmp_path, "a.tif", data, np.moveaxis(samples, 2, 0))


@pytest.mark.parametrize("compression", ["raw", "packbits", "lzw", "deflate"])
@pytest.mark.parametrize("pix_fmt", ["yuv420p", "yuv422p", "yuv444p"])
def test_ycbcr_tiff(tmp_path, pix_fmt, compression):
    frame = av.VideoFrame.from_ndarray(moving_frames(1, 150, 90)[0], "rgb24").reformat(format=pix_fmt)
    encoder = av.Codec("tiff", "w").create()
    encoder.width, encoder.height, encoder.pix_fmt = 150, 90, pix_fmt
    encoder.options = {"compression_algo": compression}
    planes = [np.frombuffer(p, np.uint8).reshape(p.height, -1)[:, : p.width] for p in frame.planes]
    (packet,) = encoder.encode(frame) + encoder.encode(None)
    output = assert_read_and_patched(tmp_path, "a.tif", bytes(packet), planes)
    assert all(map(np.array_equal, read_planes(output)[0], read_pictures(output, tmp_path)[0].planes))
    assert not probe(output).layout.full_range


@pytest.mark.parametrize(
    ("name", "write", "advice"),
    [
        ("a.tif", lambda path: Image.new("CMYK", (8, 8)).save(path), "convert"),
        ("a.tif", lambda path: Image.new("RGB", (8, 8)).save(path, compression="jpeg"), "convert"),
        ("a.tif", lambda path: tifffile.imwrite(path, np.zeros((8, 8), np.int32)), "convert"),
        (
            "a.dpx",
            lambda path: path.write_bytes(build_dpx(random_samples(8, 3, 0), 8, descriptor=150)),
            "convert",
        ),
        ("a.dpx", lambda path: Image.new("RGB", (8, 8)).save(path, "PNG"), "rename it to .png"),
    ],
)
def test_an_intact_file_that_is_not_read_is_not_called_damaged(tmp_path, name, write, advice):
    write(tmp_path / name)
    with pytest.raises(MediaError, match=advice) as error:
        probe(tmp_path / name)
    assert "restore" not in str(error.value)
