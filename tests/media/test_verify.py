"""`vinbatch verify` passes a faithful output and names the first fault of any other."""

import json
import shutil
import struct

import av
import numpy as np
import pytest
from PIL import Image

import vinbatch
from tests.media.scanner_files import build_dpx, random_samples
from tests.reels import moving_frames, read_packets, read_rgb, write_reel
from vinbatch.media.files import open_reel
from vinbatch.pipeline.verify import verify


def repair(source, output, box="9,7,5,5", **options):
    """Run a job that must succeed, and return its work directory."""
    work = source.parent / "work"
    result = vinbatch.run(source, output, box=box, method="exemplar", workers=0, work_dir=work, **options)
    assert result.ok, result
    return work


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with a source, its repaired output and the work directory."""
    folder = tmp_path_factory.mktemp("job")
    source = write_reel(folder / "a.mkv", moving_frames(8), audio=True)
    repair(source, folder / "b.mkv", "9,7,5,5@2-5", max_segment_frames=3)
    return folder


@pytest.fixture
def job(finished, tmp_path):
    """A copy, which verify must follow to its new place."""
    return shutil.copytree(finished, tmp_path / "copy")


def first_fault(job):
    """Return the message with which `verify` fails the job in this folder."""
    verdict = verify(job / "work")
    assert not verdict.ok
    return verdict.items[0].fault


def test_a_faithful_output_passes(job, cli):
    status, out, _ = cli("verify", job / "work", "--json")
    (item,) = json.loads(out)["items"]
    assert (status, item["frames_compared"], item["fault"], item["output"]) == (
        0,
        8,
        None,
        str(job / "b.mkv"),
    )


@pytest.mark.parametrize(("frame", "x", "y"), [(3, 14, 7), (6, 10, 8)])
def test_one_flipped_sample(job, cli, frame, x, y):
    frames = read_rgb(job / "b.mkv")
    frames[frame][y, x, 1] ^= 1
    write_reel(job / "b.mkv", frames, audio=True)
    status, _, error = cli("verify", job / "work")
    assert status == 1 and f"frame {frame} is altered outside the mask: G sample at x={x}, y={y}" in error


def remux(path, edit):
    """Rewrite a file; `edit(kind, number, packet)` may change a packet, and says whether to keep it."""
    old_path = path.rename(path.with_name("old.mkv"))
    with av.open(old_path) as old, av.open(path, "w") as new:
        copies = [new.add_stream_from_template(stream, opaque=True) for stream in old.streams]
        counts = [0] * len(copies)
        for packet in filter(lambda packet: packet.size, old.demux()):
            index = packet.stream.index
            counts[index] += 1
            if edit(packet.stream.type, counts[index] - 1, packet):
                packet.stream = copies[index]
                new.mux(packet)


def delay_packet(packet):
    """Make a packet 20 ticks later, and return True so that `remux` keeps it."""
    packet.pts = packet.dts = packet.pts + 20
    return True


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda kind, number, _: (kind, number) != ("video", 4), "frame 4 is missing"),
        (lambda kind, number, _: (kind, number) != ("video", 7), "frame 7 is missing"),
        (
            lambda kind, number, packet: (kind, number) != ("video", 5) or delay_packet(packet),
            "frame 5 is shown at",
        ),
        (lambda kind, number, _: (kind, number) != ("audio", 3), "audio track 1 (pcm_s16le) is altered"),
        (lambda kind, _, packet: kind != "audio" or delay_packet(packet), "out of step by +0.020 s"),
    ],
)
def test_dropped_and_moved_packets(job, edit, message):
    remux(job / "b.mkv", edit)
    assert message in first_fault(job)


def test_a_lost_audio_track(job):
    write_reel(job / "b.mkv", read_rgb(job / "b.mkv"))
    assert "audio track 1 (pcm_s16le) is missing" in first_fault(job)


def test_a_changed_tag(job):
    write_reel(
        job / "b.mkv", read_rgb(job / "b.mkv"), audio=True, prepare=lambda _, v: v.set_display_rotation(90)
    )
    assert "rotation is lost" in first_fault(job)


def test_a_missing_output_or_work_directory(job, cli):
    (job / "b.mkv").unlink()
    assert "b.mkv: is missing" in first_fault(job)
    assert cli("verify", job)[0] == 2


def test_subsampled_chroma_counts_as_inside(tmp_path):
    source = write_reel(tmp_path / "a.mkv", moving_frames(2, 37, 23), pix_fmt="yuv420p")
    assert verify(repair(source, tmp_path / "b.mkv", "31,17,6,6")).items[0].frames_compared == 2


def test_prores_with_a_box_on_one_frame_in_twenty(tmp_path):
    source = write_reel(tmp_path / "a.mov", moving_frames(40), codec="prores_ks", options={"profile": "3"})
    (item,) = verify(repair(source, tmp_path / "b.mov", "9,7,5,5@20-21")).items
    pairs = zip(read_packets(source), read_packets(tmp_path / "b.mov"), strict=True)
    assert [frame for frame, (old, new) in enumerate(pairs) if old != new] == [20, 21]
    assert (item.fault, item.frames_compared) == (None, 38) and "lossy" in item.notes[0]


def test_ten_bit_dpx_differs_only_in_the_hole(tmp_path):
    (tmp_path / "scan").mkdir()
    names = [f"{number:07d}.dpx" for number in range(90000, 90003)]
    for seed, name in enumerate(names):
        (tmp_path / "scan" / name).write_bytes(build_dpx(random_samples(10, 3, seed), 10))
    work = repair(tmp_path / "scan", tmp_path / "clean" / "%07d.dpx")
    for seed, picture in enumerate(open_reel(tmp_path / "clean", tmp_path).read(range(3))):
        expected, hole = random_samples(10, 3, seed), np.s_[7:12, 9:14]
        assert (expected[hole] != np.dstack(picture.planes)[hole]).mean() > 0.9
        expected[hole] = np.dstack(picture.planes)[hole]
        assert (tmp_path / "clean" / names[seed]).read_bytes() == build_dpx(expected, 10)
    assert verify(work).ok
    (tmp_path / "clean" / names[0]).unlink()
    assert "0090000.dpx: frame 0 is missing" in first_fault(tmp_path)


@pytest.mark.parametrize("frame", [0, 1], ids=["untouched", "repaired"])
def test_an_altered_file_header(tmp_path, frame):
    for number in range(2):
        (tmp_path / f"in{number}.dpx").write_bytes(build_dpx(random_samples(10, 3, number), 10))
    work = repair(tmp_path / "in%d.dpx", tmp_path / "out%d.dpx", "9,7,5,5@1")
    assert verify(work).ok
    with (tmp_path / f"out{frame}.dpx").open("r+b") as file:
        file.seek(160)
        file.write(b"another scanner")
    assert f"frame {frame} is altered outside the picture" in first_fault(tmp_path)


def test_a_palette_keeps_its_transparency(tmp_path):
    image = Image.fromarray(random_samples(8, 1, 0)[..., 0] % 4, "P")
    image.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0, 0, 0, 255])
    image.save(tmp_path / "a.png", transparency=0)
    repair(tmp_path / "a.png", tmp_path / "b.png")
    before, after = (np.asarray(Image.open(tmp_path / name).convert("RGBA")) for name in ("a.png", "b.png"))
    assert np.array_equal(before[..., 3], after[..., 3]) and not before[..., 3].all()


def test_frames_of_a_longer_earlier_output_are_warned_of(tmp_path):
    for count in (6, 3):
        source = write_reel(tmp_path / "a.mkv", moving_frames(count))
        (item,) = vinbatch.run(source, tmp_path / "out/%d.png", box="9,7,5,5", workers=0).items
    assert any("3.png and any others" in warning for warning in item.warnings)


@pytest.mark.parametrize(("shown", "warned"), [(60, True), (64, False)])
def test_a_clean_aperture_that_is_lost_is_named(tmp_path, shown, warned):
    source = write_reel(tmp_path / "a.mov", moving_frames(2), codec="prores_ks", pix_fmt="yuv422p10le")
    data = bytearray(source.read_bytes())
    aperture = struct.pack(">I4s8I", 40, b"clap", shown, 1, 48, 1, 0, 1, 0, 1)
    at = data.rindex(b"moov")
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"ap"):
        at = data.index(name, at)
        struct.pack_into(">I", data, at - 4, struct.unpack_from(">I", data, at - 4)[0] + len(aperture))
    data[at + 82 : at + 82] = aperture
    source.write_bytes(data)
    (item,) = vinbatch.run(source, tmp_path / "b.mkv", box="9,7,5,5", workers=0).items
    assert any("clean aperture" in warning for warning in item.warnings) == warned
