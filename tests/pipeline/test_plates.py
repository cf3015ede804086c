"""`--plate`: a painted frame carried through its shot, in whole jobs."""

import cv2
import numpy as np
import pytest

import vinbatch
from tests.pipeline.jobs import Job, same_pixels
from tests.reels import read_rgb, write_reel
from vinbatch.job.errors import RefusedError
from vinbatch.media.files import open_reel

COUNT, WIDTH, HEIGHT, PAINTED = 12, 160, 96, 5
BOX, INSIDE = "60,32,40,28", np.s_[:, 32:60, 60:100]


def scene(seed=0):
    """Return a textured wall with a red disc, which the box hides in every frame."""
    noise = np.random.default_rng(seed).normal(size=(HEIGHT + 80, WIDTH + 200, 3))
    wall = 110 + 130 * cv2.GaussianBlur(noise, (0, 0), 2)
    return cv2.GaussianBlur(cv2.circle(wall, (120, 86), 6, (190, 40, 40), -1), (0, 0), 0.8)


def film(wall, speed=1.3):
    """Return float frames of a camera that pans, zooms and rolls, while the light falls."""
    frames = []
    for time in np.arange(COUNT) - PAINTED:
        move = cv2.getRotationMatrix2D((120, 86), 0.3 * time, 1 + 0.006 * time)
        move[:, 2] -= 40 + speed * time, 40
        view = cv2.warpAffine(
            wall, move, (WIDTH, HEIGHT), flags=cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REFLECT
        )
        frames.append(view * (1 - 0.04 * time) + time * np.linspace(-1, 1, WIDTH)[:, None])
    return np.stack(frames)


def as_bytes(frames):
    return np.rint(frames).clip(0, 255).astype(np.uint8)


def save(path, rgb):
    cv2.imwrite(str(path), rgb[..., [2, 1, 0, 3][: rgb.shape[2]]])
    return path


def make_job(folder, frames, cuts="0\n", **reel):
    damaged = as_bytes(frames)
    damaged[INSIDE] = 255
    job = Job(folder, damaged, **reel)
    job.cuts.write_text(cuts)
    return job


def errors(job, truth):
    """Return each frame's root mean square error in the box."""
    return np.sqrt(np.square(np.stack(read_rgb(job.output)) - truth)[INSIDE].mean(axis=(1, 2, 3)))


@pytest.fixture(scope="module")
def clean():
    return film(scene())


@pytest.fixture
def plate(tmp_path, clean):
    return PAINTED, save(tmp_path / "plate.png", as_bytes(clean[PAINTED]))


def test_the_painting_follows_camera_and_light_wherever_the_shot_is_split(tmp_path, clean, plate):
    whole, split = make_job(tmp_path / "whole", clean), make_job(tmp_path / "split", clean)
    assert not whole.run(box=BOX, plate=plate, method="flow").items[0].warnings
    split.run(box=BOX, plate=f"{PAINTED}:{plate[1]}", method="flow", max_segment_frames=3)
    assert errors(whole, clean).max() < 2
    assert same_pixels(whole.output, split.output)
    assert vinbatch.verify(split.work).ok
    rows = whole.timings()
    assert rows["recovered_pixels"] == [40 * 28] * COUNT


def test_a_grainless_painting_gets_moving_grain(tmp_path, clean, plate):
    job = make_job(tmp_path, clean + np.random.default_rng(1).normal(0, 5, clean.shape))
    job.run(box=BOX, plate=plate)
    grain = (np.stack(read_rgb(job.output)) - clean)[INSIDE]
    assert 3.5 < grain.std() < 6.5
    assert abs(np.corrcoef(grain[1:].ravel(), grain[:-1].ravel())[0, 1]) < 0.2


def test_a_changed_plate_redoes_its_own_shot_only(tmp_path, clean, plate):
    job = make_job(tmp_path, np.concatenate([clean, film(scene(1))[:3]]), cuts=f"{COUNT}\n")
    job.run(box=BOX, plate=plate)
    assert job.run(box=BOX, plate=plate).items[0].reused_frames == COUNT + 3
    save(plate[1], cv2.circle(as_bytes(clean[PAINTED]), (80, 46), 6, (20, 200, 20), -1))
    assert job.frames_of(job.run(box=BOX, plate=plate)) == list(range(COUNT))
    greenest = [
        int((frame[..., 1].astype(int) - frame[..., 0])[INSIDE[1:]].max()) for frame in read_rgb(job.output)
    ]
    assert min(greenest[:COUNT]) > 110 > max(greenest[COUNT:])


@pytest.mark.parametrize("interlaced", [False, True])
def test_a_16_bit_image_fills_subsampled_video_from_a_manifest(tmp_path, clean, interlaced):
    def prepare(_container, video):
        video.codec_context.field_order = 2 if interlaced else 1

    reel = {"codec": "v210", "pix_fmt": "yuv422p10le", "prepare": prepare}
    job = make_job(tmp_path, clean, name="in.mov", **reel)
    assert open_reel(job.source, tmp_path / "cache").is_interlaced(range(COUNT)) == interlaced
    save(tmp_path / "in-plate.tif", np.rint(257 * clean[PAINTED].clip(0, 255)).astype(np.uint16))
    manifest = tmp_path / "job.yaml"
    manifest.write_text(f"items: [{{input: in.mov, output: out.mkv, plate: '{PAINTED}:{{stem}}-plate.tif'}}]")
    result = vinbatch.run(manifest, box="58,28,44,36", workers=0, cuts=job.cuts)
    assert result.ok and vinbatch.verify(result.work_dir).ok
    truth = np.stack(read_rgb(write_reel(tmp_path / "truth.mov", as_bytes(clean), **reel)))
    assert errors(job, truth.astype(float)).max() < 3


def test_the_method_fills_what_no_plate_shows_until_another_is_given(tmp_path):
    frames = film(scene(), speed=14)
    job = make_job(tmp_path, frames)
    plates = [(frame, save(tmp_path / f"{frame}.png", as_bytes(frames[frame]))) for frame in (2, 9)]
    (warning,) = job.run(box=BOX, plate=plates[0], method="flow").items[0].warnings
    assert "no plate shows all of the hole in frames 7-11" in warning
    assert errors(job, frames).max() < 12
    assert not job.run(box=BOX, plate=plates, method="flow").items[0].warnings
    assert errors(job, frames).max() < 3


def test_a_painted_patch_on_a_transparent_layer_is_enough(tmp_path, clean):
    layer = np.zeros((HEIGHT, WIDTH, 4), np.uint8)
    layer[24:68, 44:116] = np.dstack([as_bytes(clean[PAINTED]), np.full((HEIGHT, WIDTH), 255)])[24:68, 44:116]
    job = make_job(tmp_path, clean)
    job.run(box=BOX, plate=(PAINTED, save(tmp_path / "layer.png", layer)))
    assert errors(job, clean).max() < 3


def test_a_passer_by_on_the_rim_does_not_tint_the_fill(tmp_path, clean, plate):
    frames = clean.copy()
    frames[7:, 20:80, 44:60] = 5
    job = make_job(tmp_path, frames)
    job.run(box=BOX, plate=plate)
    assert errors(job, clean).max() < 4


def test_detected_marks_are_not_filled_from_the_plate(tmp_path, clean):
    frames, painting = clean.copy(), as_bytes(clean[PAINTED])
    cv2.circle(frames[PAINTED], (130, 20), 2, (0, 0, 0), -1)
    cv2.circle(painting, (130, 20), 1, (255, 255, 255), -1)
    job = make_job(tmp_path, frames)
    job.run(box=BOX, detect="dirt", plate=(PAINTED, save(tmp_path / "plate.png", painting)), method="flow")
    assert np.abs(read_rgb(job.output)[PAINTED] - clean[PAINTED])[18:23, 128:133].max() < 25
    assert errors(job, clean).max() < 2


def test_a_plate_of_another_frame_or_without_a_hole_gives_a_warning(tmp_path, clean):
    job = make_job(tmp_path, clean, cuts="9\n")
    image = save(tmp_path / "other.png", as_bytes(film(scene(1))[0]))
    warnings = " ".join(job.run(box=f"{BOX}@0-2", plate=[(1, image), (10, image)]).items[0].warnings)
    assert "differs from frame 1 outside the hole" in warnings
    assert "the shot of frame 10 has no hole" in warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plate": "plate.png"}, "names no frame; write FRAME:IMAGE"),
        ({"plate": "12:plate.png"}, "names frame 12, but the last frame is 11"),
        ({"plate": "0:missing.png"}, "missing.png: no such file"),
        ({"plate": "0:small.png"}, "small.png: the plate is 8x8, but in.mkv is 160x96"),
        ({"plate": "0:broken.png"}, "broken.png"),
        ({"plate": "0:empty.png"}, "empty.png: the plate is wholly transparent"),
        ({"plate": "0:in.mkv"}, "in.mkv: a plate is one PNG"),
        ({"plate": ["0:plate.png", "0:plate.png"]}, "names frame 0 twice"),
        ({"plate": "0:plate.png", "box": None, "detect": "dirt"}, "add --mask, --box or --track"),
    ],
)
@pytest.mark.usefixtures("plate")
def test_bad_plates_are_refused_before_any_work(tmp_path, monkeypatch, clean, options, message):
    job = make_job(tmp_path, clean)
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "small.png", np.zeros((8, 8, 3), np.uint8))
    save(tmp_path / "empty.png", np.zeros((HEIGHT, WIDTH, 4), np.uint8))
    (tmp_path / "broken.png").write_bytes(b"paint")
    with pytest.raises(RefusedError, match=message):
        job.run(**{"box": BOX} | options)
    assert not job.output.exists()
