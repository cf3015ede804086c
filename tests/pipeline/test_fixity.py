import hashlib
import json
import os
import shutil
import subprocess

import pytest

import vinbatch
from tests.reels import moving_frames, write_reel
from vinbatch.job.files import stamp
from vinbatch.media.checksums import find_checksums

BOX = "20,16,10,8"


@pytest.fixture
def reel(tmp_path):
    write_reel(tmp_path / "reel.mkv", moving_frames(6))
    return tmp_path / "reel.mkv"


def repair(source, output, box=BOX, **options):
    return vinbatch.run(source, output, box=box, method="exemplar", workers=0, **options)


def md5(file):
    return hashlib.md5(file.read_bytes()).hexdigest()


def count_accepted(listing):
    """Return the number of files that coreutils finds right."""
    program = f"{listing.suffix[1:]}sum"
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    return subprocess.check_output([program, "--strict", "-c", listing], cwd=listing.parent).count(b": OK\n")


@pytest.mark.parametrize(
    ("name", "algorithm", "files"),
    [("a\\b\n é.mkv", "md5", 1), ("new/%04d.png", "sha256", 6)],
)
def test_coreutils_accepts_the_checksum_file(reel, tmp_path, name, algorithm, files):
    result = repair(reel, tmp_path / name, checksums=algorithm)
    assert count_accepted(tmp_path / f"{name}.{algorithm}") == files
    assert vinbatch.verify(result.work_dir).items[0].record["output"]["agrees_with"]


def test_the_checksum_file_follows_the_output_and_repairs_nothing_again(reel, tmp_path):
    output, listing = tmp_path / "out.mkv", tmp_path / "out.mkv.md5"
    repair(reel, output)
    written = stamp(output)
    assert not listing.exists()
    for _ in range(2):
        listing.unlink(missing_ok=True)
        assert repair(reel, output, checksums="md5").items[0].reused_frames == 6
        assert (count_accepted(listing), stamp(output)) == (1, written)
    repair(reel, output, box="2,2,9,9")
    assert count_accepted(listing) == 1


def test_another_checksum_file_is_replaced_only_with_overwrite_and_the_sources_never(reel, tmp_path):
    (tmp_path / "out.mkv.md5").write_text("mine")
    with pytest.raises(vinbatch.RefusedError, match=r"out\.mkv\.md5: already exists"):
        repair(reel, tmp_path / "out.mkv", checksums="md5")
    repair(reel, tmp_path / "out.mkv", checksums="md5", overwrite=True)
    assert count_accepted(tmp_path / "out.mkv.md5") == 1
    (tmp_path / "reel.md5").write_text(f"{md5(reel)}  reel.mkv\n")
    with pytest.raises(vinbatch.RefusedError, match="holds the source's checksums"):
        repair(reel, tmp_path / "reel", checksums="md5", overwrite=True)


@pytest.mark.parametrize(
    ("name", "text", "encoding", "found", "warned"),
    [
        ("data/a.mov.md5", "{}\n", "utf-8", 1, 0),
        ("data/a.mov.md5", "{} *D:\\tapes\\old name.mov\r\n", "utf-16", 1, 0),
        ("data/a.md5", "; a comment\r\nMD5 (a.mov) = {}\r\n", "utf-8-sig", 1, 0),
        ("data/MD5SUMS", "{0}  ./a.mov\n{0}  other/a.mov\n", "utf-8", 1, 0),
        ("manifest-md5.txt", "{} data/a.mov\n", "utf-8", 1, 0),
        ("data/MD5SUMS", "{}  b.mov\n", "utf-8", 0, 0),
        ("data/a.md5", "{}  a.wav\n", "utf-8", 0, 1),
        ("data/a.mov.md5", "0, 0, 0, 1, 9216, {}\n", "utf-8", 0, 1),
    ],
)
def test_the_forms_of_an_archives_list(tmp_path, name, text, encoding, found, warned):
    source = tmp_path / "data" / "a.mov"
    source.parent.mkdir()
    source.touch()
    (tmp_path / name).write_bytes(text.format(md5(source).upper()).encode(encoding))
    listed, warnings = find_checksums(source)
    assert ([entry.value for entry in listed], len(warnings)) == ([md5(source)] * found, warned)


def test_a_source_that_differs_from_its_checksum_is_not_repaired(reel, tmp_path):
    repair(reel, tmp_path / "scan/%d.png", checksums="sha256")
    last, output = max(tmp_path.glob("scan/*.png")), tmp_path / "out.mkv"
    intact = last.read_bytes()
    last.write_bytes(intact + b"x")
    (item,) = repair(tmp_path / "scan", output).items
    assert (item.status, output.exists()) == ("failed", False)
    assert f"{last}: its sha256 is" in item.error
    last.write_bytes(intact)
    assert repair(tmp_path / "scan", output).ok
    assert repair(tmp_path / "scan", tmp_path / "folder", checksums="md5").ok
    assert count_accepted(tmp_path / "folder.md5") == 6


def test_a_sequence_may_have_a_list_for_each_file_and_is_warned_of_if_some_have_none(tmp_path):
    for number in range(3):
        (tmp_path / f"{number}.dpx").touch()
    for number in range(2):
        (tmp_path / f"{number}.dpx.md5").write_text(md5(tmp_path / "0.dpx"))
    listed, (warning,) = find_checksums(tmp_path / "%d.dpx")
    assert [entry.file.name for entry in listed] == ["0.dpx", "1.dpx"]
    assert "only 2 of its 3 files" in warning


def test_the_record_says_what_was_changed_and_how(reel, tmp_path, cli):
    (tmp_path / "reel.mkv.md5").write_text(md5(reel))
    output = tmp_path / "out.mkv"
    work = repair(reel, output, box=[f"{BOX}@0-1", "40,30,4,4@1-2", "1,2,3,4@5-5"]).work_dir
    record = json.loads(cli("verify", work, "--json")[1])["items"][0]["record"]
    assert record["repairs"] == [
        {"first": 0, "last": 2, "pixels": 2 * 80 + 2 * 16, "box": [20, 16, 24, 18]},
        {"first": 5, "last": 5, "pixels": 12, "box": [1, 2, 3, 4]},
    ]
    assert record["source"]["agrees_with"] == ["reel.mkv.md5"]
    assert record["output"]["sha256"] == hashlib.sha256(output.read_bytes()).hexdigest()
    assert (record["written_by"], record["settings"]["method"]) == (vinbatch.__version__, "exemplar")
    assert record["identical_outside_repairs"]


@pytest.mark.parametrize("name", ["reel.mkv", "out.mkv"])
def test_verify_finds_a_change_that_no_decoder_sees(reel, tmp_path, name):
    (tmp_path / "reel.mkv.md5").write_text(md5(reel))
    work = repair(reel, tmp_path / "out.mkv", checksums="md5").work_dir
    file = tmp_path / name
    time = file.stat().st_mtime_ns
    file.write_bytes(file.read_bytes().replace(b"Lavf", b"Lavg"))
    os.utime(file, ns=(time, time))
    repair(reel, tmp_path / "out.mkv", checksums="md5", save_masks=tmp_path / "masks")
    assert f"{file}: its md5 is" in vinbatch.verify(work).items[0].fault
