"""Video outputs keep the source's samples, times, tracks and tags, or say what they cannot."""

import pickle
from fractions import Fraction

import av
import numpy as np
import pytest

from tests.media.roundtrip import assert_metadata_kept, assert_only_hole_changed, read_pictures, write_output
from tests.reels import moving_frames, read_packets, read_planes, read_rgb, read_times, write_reel
from vinbatch.job.errors import RefusedError
from vinbatch.media.files import plan_target, probe
from vinbatch.media.generate import write_video

FRAMES = moving_frames(7)
PIX_FMTS = [
    "yuv420p",
    "yuv411p",
    "yuv422p10le",
    "yuva444p16le",
    "gray",
    "gray12le",
    "bgr0",
    "bgra",
    "gbrp10le",
]


def plan(source, name, codec=None, **options):
    """Plan an output called `name` beside the source."""
    return plan_target(probe(source), source.with_name(name), codec=codec, options=options)


@pytest.mark.parametrize("pix_fmt", PIX_FMTS)
@pytest.mark.parametrize("size", [(64, 48), (37, 23)])
def test_ffv1_keeps_every_other_sample(tmp_path, pix_fmt, size):
    source = write_reel(tmp_path / "a.mkv", moving_frames(5, *size), pix_fmt=pix_fmt, options={"g": "3"})
    reel, target = write_output(source, tmp_path / "b.mkv", tmp_path)
    assert target.lossless and not target.copies and not target.warnings
    assert probe(target.path).pix_fmt == pix_fmt
    for picture, planes in zip(read_pictures(source, tmp_path), read_planes(source), strict=True):
        assert all(map(np.array_equal, (*picture.planes, picture.alpha), planes))
    assert_only_hole_changed(read_pictures(source, tmp_path), read_pictures(target.path, tmp_path))
    assert pickle.loads(pickle.dumps((reel, target))) == (reel, target)


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (3, 5), (8192, 3)])
def test_extreme_sizes(tmp_path, size):
    source = write_reel(
        tmp_path / "a.mkv", moving_frames(2, *size), pix_fmt="yuv420p", options={"level": "1"}
    )
    write_output(source, tmp_path / "b.mkv", tmp_path, changed=())
    assert_only_hole_changed(read_pictures(source, tmp_path), read_pictures(tmp_path / "b.mkv", tmp_path), ())


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt", "size", "options", "lossless"),
    [
        ("mkv", "ffv1", "bgr0", (64, 48), {}, True),
        ("mkv", "ffv1", "yuv422p10le", (96, 64), {"slices": "24", "context": "1", "coder": "1"}, True),
        ("mov", "v210", "yuv422p10le", (66, 48), {}, True),
        ("mov", "rawvideo", "uyvy422", (64, 48), {}, True),
        ("mov", "jpeg2000", "yuv422p10le", (64, 48), {}, True),
        ("mov", "mjpeg", "yuvj422p", (64, 48), {}, False),
        ("mov", "prores_ks", "yuv422p10le", (64, 48), {"profile": "1"}, False),
        ("mov", "prores_ks", "yuva444p10le", (64, 48), {"profile": "4"}, False),
        ("mxf", "prores_ks", "yuv422p10le", (64, 48), {"profile": "3"}, False),
        ("mxf", "dnxhd", "yuv422p10le", (256, 128), {"profile": "dnxhr_hqx"}, False),
        ("mov", "dnxhd", "yuv422p", (1280, 720), {"b": "90M"}, False),
        ("mov", "dvvideo", "yuv420p", (720, 576), {}, False),
        ("mxf", "mpeg2video", "yuv422p", (64, 48), {"g": "1", "b": "5M"}, False),
    ],
)
def test_frames_with_no_hole_are_copied(tmp_path, name, codec, pix_fmt, size, options, lossless):
    frames = moving_frames(4, *size)
    source = write_reel(
        tmp_path / f"a.{name}", frames, codec=codec, pix_fmt=pix_fmt, options=options, rate=25, audio=True
    )
    reel, target = write_output(source, tmp_path / f"b.{name}", tmp_path)
    assert (target.copies, target.lossless) == (True, lossless)
    expected = ["12-bit depth on repaired frames"] * ("yuva" in pix_fmt) + ["D-10"] * (codec == "mpeg2video")
    assert all(words in warning for words, warning in zip(expected, target.warnings, strict=True))
    same = [old == new for old, new in zip(read_packets(source), read_packets(target.path), strict=True)]
    assert same == [True, False, True, True]
    assert_metadata_kept(reel, target, tmp_path)
    with av.open(source) as old, av.open(target.path) as new:
        contexts = [file.streams.video[0].codec_context for file in (old, new)]
        assert len({(context.profile, context.codec_tag) for context in contexts}) == 1
    was, now = (read_pictures(path, tmp_path)[1].canvas()[16:] for path in (source, target.path))
    assert np.abs(was - now).mean() <= (0 if lossless else 0.02)


@pytest.mark.parametrize(
    ("name", "codec"), [("b.mkv", None), ("b.mov", None), ("b.mp4", None), ("b.mkv", "hevc"), ("b.ts", None)]
)
def test_variable_rate_and_late_start(tmp_path, name, codec):
    stamps = [250, 251, 252, 255, 256, 262, 263]
    source = write_reel(tmp_path / "a.mp4", FRAMES, codec="libx264", rate=25, stamps=stamps)
    reel, target = write_output(source, tmp_path / name, tmp_path, codec=codec, changed=())
    assert read_times(target.path) == pytest.approx([stamp / 25 for stamp in stamps])
    assert_metadata_kept(reel, target, tmp_path)
    assert np.abs(np.int16(read_rgb(source)) - read_rgb(target.path)).mean(axis=(1, 2, 3)).max() < 10


def test_a_container_without_times_refuses_variable_rate(tmp_path):
    source = write_reel(tmp_path / "a.mkv", moving_frames(7, 256, 128), stamps=[0, 1, 2, 3, 4, 5, 9])
    with pytest.raises(RefusedError, match="variable frame rate"):
        write_output(source, tmp_path / "b.mxf", tmp_path)
    assert not list(tmp_path.glob("*.segment"))


@pytest.mark.parametrize("name", ["b.mov", "b.mxf"])
def test_millisecond_times_become_exact_again(tmp_path, name):
    rate = Fraction(24000, 1001)
    source = write_reel(tmp_path / "a.mkv", moving_frames(7, 256, 128), rate=rate, audio=True)
    reel, target = write_output(source, tmp_path / name, tmp_path)
    assert read_times(target.path) == pytest.approx([float(frame / rate) for frame in range(7)], abs=1e-9)
    assert_metadata_kept(reel, target, tmp_path)


@pytest.mark.parametrize(
    ("source", "output", "audio"),
    [
        ("a.mov", "b.mov", ["pcm_s24le"] * 16),
        ("a.mov", "b.mkv", ["pcm_s16be", "aac", "ac3"]),
        ("a.mp4", "b.mkv", ["aac"]),
        ("a.mp4", "b.mp4", ["aac"]),
        ("a.mkv", "b.mkv", ["flac", "libopus"]),
        ("a.mkv", "b.mov", ["aac"]),
        ("a.ts", "b.mkv", ["aac", "mp2"]),
        ("a.ts", "b.ts", ["aac"]),
    ],
)
def test_sound_is_copied_in_step(tmp_path, source, output, audio):
    source = write_reel(tmp_path / source, FRAMES, codec="libx264", audio=audio)
    reel, target = write_output(source, tmp_path / output, tmp_path)
    assert_metadata_kept(reel, target, tmp_path)
    for number in range(len(audio)):
        (start, was), (copy_start, now) = (decode_sound(path, number) for path in (source, target.path))
        assert copy_start == pytest.approx(start, abs=0.002)
        np.testing.assert_array_equal(now[: len(was) - 1024], was[:-1024])


def decode_sound(path, number):
    """Return the start time and all samples of audio track `number`."""
    with av.open(path) as container:
        frames = list(container.decode(audio=number))
        return frames[0].time, np.concatenate([frame.to_ndarray().ravel() for frame in frames])


def tag_everything(container, video):
    """Set colour tags, aspect ratio, rotation, title, timecode, language and chapters on a new file."""
    context = video.codec_context
    context.color_range, context.colorspace, context.color_primaries, context.color_trc = 1, 9, 9, 16
    context.sample_aspect_ratio = Fraction(16, 15)
    video.set_display_rotation(90)
    container.metadata.update(title="Reel 1 – ünï", timecode="10:00:00:05")  # noqa: RUF001
    container.streams.audio[0].metadata["language"] = "fra"
    chapter = {"time_base": Fraction(1, 1000), "metadata": {"title": "Titles"}}
    container.set_chapters(
        [{"id": 1, "start": 0, "end": 100, **chapter}, {"id": 2, "start": 100, "end": 250, **chapter}]
    )


@pytest.mark.parametrize(
    ("name", "codec"), [("b.mkv", None), ("b.mov", None), ("b.mkv", "prores"), ("b.mov", "hevc")]
)
def test_tags_and_chapters_are_kept(tmp_path, name, codec):
    hdr = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    hdr += ":max-cll=1000,400"
    options = {"x265-params": f"log-level=none:pools=none:chromaloc=2:{hdr}"}
    source = write_reel(
        tmp_path / "a.mov",
        FRAMES,
        codec="libx265",
        pix_fmt="yuv420p10le",
        options=options,
        audio=True,
        prepare=tag_everything,
    )
    _, target = write_output(source, tmp_path / name, tmp_path, codec=codec)
    assert not [warning for warning in target.warnings if "cannot be kept" in warning]
    header = probe(target.path)
    assert (header.quarter_turns, header.pixel_aspect, header.timecode) == (
        1,
        Fraction(16, 15),
        "10:00:00:05",
    )
    assert (header.tags.range, header.tags.matrix, header.tags.primaries, header.tags.transfer) == (
        1,
        9,
        9,
        16,
    )
    assert header.tags.light_level == (1000, 400)
    assert header.tags.mastering_display == (0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329, 0.005, 1000)
    if target.lossless:
        assert header.tags.chroma_location == 3
    with av.open(target.path) as container:
        assert container.metadata["title"] == read_title(source)
        assert container.streams.audio[0].language == "fra"
        assert [chapter["metadata"]["title"] for chapter in container.chapters()] == ["Titles"] * 2


def read_title(path):
    """Return a file's title tag."""
    with av.open(path) as container:
        return container.metadata["title"]


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize(("name", "codec"), [("b.mkv", None), ("b.mov", "prores"), ("b.mp4", None)])
def test_field_order_is_kept(tmp_path, order, name, codec):
    def interlace(_, video):
        video.codec_context.field_order = order

    source = write_reel(
        tmp_path / "a.mov", FRAMES[:2], codec="v210", pix_fmt="yuv422p10le", prepare=interlace
    )
    reel, target = write_output(source, tmp_path / name, tmp_path, codec=codec)
    assert reel.header.interlaced
    assert_metadata_kept(reel, target, tmp_path)
    with av.open(target.path) as container:
        assert all(frame.interlaced_frame for frame in container.decode(video=0))


def write_with_subtitles(folder):
    """Write Matroska with a forced subtitle and an attachment, and return its path."""
    (folder / "words.srt").write_text("1\n00:00:00,040 --> 00:00:00,200\nHello\n")
    plain = write_reel(folder / "plain.mkv", FRAMES)
    with (
        av.open(plain) as video,
        av.open(folder / "words.srt") as words,
        av.open(folder / "a.mkv", "w") as new,
    ):
        copies = [new.add_stream_from_template(old.streams[0], opaque=True) for old in (video, words)]
        copies[1].disposition = av.stream.Disposition.forced
        new.add_attachment("scan-report.txt", "text/plain", b"wet gate")
        for old, copy in zip((video, words), copies, strict=True):
            for packet in filter(lambda packet: packet.size, old.demux()):
                packet.stream = copy
                new.mux(packet)
    return folder / "a.mkv"


def test_subtitles_and_attachments_are_kept_or_named(tmp_path):
    source = write_with_subtitles(tmp_path)
    reel, target = write_output(source, tmp_path / "b.mkv", tmp_path)
    assert_metadata_kept(reel, target, tmp_path)
    assert read_packets(target.path, "subtitles") == [b"Hello"]
    with av.open(target.path) as container:
        assert container.streams.subtitles[0].disposition == av.stream.Disposition.forced
        assert container.streams.attachments[0].data == b"wet gate"
    warnings = "\n".join(plan(source, "b.mov").warnings)
    assert "subtitle track 1 (subrip) cannot be kept" in warnings and "attachment track 2" in warnings


@pytest.mark.parametrize(("name", "packet"), [("b.mkv", b"Hello"), ("b.mov", b"\0\5Hello")])
def test_quicktime_subtitles_are_kept(tmp_path, name, packet):
    def subtitle(container, _):
        text = av.Packet(b"\0\5Hello")
        text.stream = container.add_mux_stream("mov_text", time_base=Fraction(1, 1000))
        text.pts, text.dts, text.duration = 100, 100, 150
        container.mux(text)

    source = write_reel(tmp_path / "a.mp4", FRAMES, codec="libx264", prepare=subtitle)
    reel, target = write_output(source, tmp_path / name, tmp_path)
    assert packet in read_packets(target.path, "subtitles")
    assert_metadata_kept(reel, target, tmp_path)


def test_sound_that_would_slip_is_refused(tmp_path):
    source = write_reel(tmp_path / "a.mp4", FRAMES, codec="libx264", audio=True)
    with pytest.raises(RefusedError, match="sound that starts apart from the picture"):
        write_output(source, tmp_path / "b.avi", tmp_path)


def test_sound_that_cannot_be_held_is_refused_before_any_work(tmp_path):
    source = write_reel(tmp_path / "a.mkv", moving_frames(2, 256, 128), audio=["pcm_s16le", "flac"])
    with pytest.raises(RefusedError, match=r"b\.mxf: cannot hold the source's audio track 2 \(flac\)"):
        plan(source, "b.mxf")
    assert list(tmp_path.iterdir()) == [source]


def test_loss_of_depth_chroma_or_alpha_is_named(tmp_path):
    source = write_reel(tmp_path / "a.mkv", FRAMES[:1], pix_fmt="yuva444p16le")
    (warning,) = plan(source, "b.mov", "prores", profile="hq").warnings
    assert "16-bit depth and chroma resolution and alpha" in warning


@pytest.mark.parametrize(
    ("name", "codec", "options", "message"),
    [
        ("b.mvo", None, {}, "did you mean '.mov'"),
        ("b.mkv", "porres", {}, "did you mean 'prores'"),
        ("b.mkv", None, {"slizes": "4"}, "did you mean 'slices'"),
        ("b.mkv", None, {"pix_fmt": "yuv42p"}, "unknown ffv1 pix_fmt"),
        ("b.mov", "dv", {}, "dvvideo cannot write 64x48"),
        ("b.mp4", "prores", {}, "prores cannot write"),
        ("b.png", None, {}, "one image cannot hold many frames"),
        ("folder", None, {}, "names no format"),
    ],
)
def test_refusals(tmp_path, name, codec, options, message):
    with pytest.raises(RefusedError, match=message):
        plan(write_reel(tmp_path / "a.mkv", FRAMES[:2]), name, codec, **options)


def test_a_lossless_setting_of_a_lossy_codec_is_recognised(tmp_path):
    source = write_reel(tmp_path / "a.mkv", FRAMES, pix_fmt="yuv420p")
    _, target = write_output(source, tmp_path / "b.mp4", tmp_path, options={"qp": "0"})
    assert target.lossless and not plan(source, "c.mp4").lossless
    assert_only_hole_changed(read_pictures(source, tmp_path), read_pictures(target.path, tmp_path))


@pytest.mark.parametrize(("codec", "pix_fmt"), [("ffv1", "bgr0"), ("mjpeg", "yuvj444p")])
def test_conversion_keeps_the_colours(tmp_path, codec, pix_fmt):
    flat = [np.full((48, 64, 3), colour, np.uint8) for colour in ((200, 40, 30), (20, 180, 240), (8, 8, 8))]
    source = write_reel(tmp_path / "a.mkv", flat, codec=codec, pix_fmt=pix_fmt)
    if codec == "mjpeg":
        flat = read_rgb(source)
    write_output(source, tmp_path / "b.mov", tmp_path, codec="prores", changed=())
    shown = [
        picture.layout.to_rgb8(picture.canvas()) for picture in read_pictures(tmp_path / "b.mov", tmp_path)
    ]
    np.testing.assert_allclose(np.int16(shown), np.int16(flat), atol=3)


def test_a_generated_video_holds_its_frames_and_sound(tmp_path):
    sound = np.sin(np.arange(14000) / 20)
    write_video(tmp_path / "a.mkv", FRAMES, 24, sound)
    np.testing.assert_array_equal(read_rgb(tmp_path / "a.mkv"), FRAMES)
    np.testing.assert_allclose(decode_sound(tmp_path / "a.mkv", 0)[1] / 32767, sound, atol=1e-4)


def test_h264_packets_do_not_depend_on_what_memory_held_before(tmp_path):
    source, written = write_reel(tmp_path / "a.mkv", moving_frames(12, 160, 128), pix_fmt="yuv420p"), set()
    for seed in range(6):
        rng = np.random.default_rng(seed)
        [rng.integers(0, 255, size, np.uint8) for size in (200, 1000, 5000, 20_000, 100_000) * 30]
        write_output(source, tmp_path / f"{seed}.mp4", tmp_path / "work", step=12)
        written.add(b"".join(read_packets(tmp_path / f"{seed}.mp4")))
    assert len(written) == 1
