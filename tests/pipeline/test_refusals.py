"""Bad requests are refused before any work, and leave nothing behind."""

import numpy as np
import pytest

import vinbatch
from tests.pipeline.jobs import BOX, HOLE, Job

CASES = {
    "missing source": (f"gone.mkv -o new/out.mkv --box {BOX}", "gone.mkv"),
    "unreadable source": (f"cuts.txt -o new/out.mkv --box {BOX}", "cuts.txt"),
    "missing mask": ("in.mkv -o new/out.mkv --mask gone.png", "gone.png"),
    "mask size": ("in.mkv -o new/out.mkv --mask small.png", "small.png"),
    "mask count": ("in.mkv -o new/out.mkv --mask many", "many"),
    "box outside": ("in.mkv -o new/out.mkv --box 70,0,5,5", "70,0,5,5"),
    "box spelling": ("in.mkv -o new/out.mkv --box 1,2,3", "1,2,3"),
    "track frame": (f"in.mkv -o new/out.mkv --track 30:{BOX}", "frame 30"),
    "method": (f"in.mkv -o new/out.mkv --box {BOX} --method flwo", "'flow'"),
    "parameter": (f"in.mkv -o new/out.mkv --box {BOX} --method exemplar --set lamda=1", "'lambda'"),
    "parameter value": (f"in.mkv -o new/out.mkv --box {BOX} --method exemplar --set lambda=x", "lambda=x"),
    "backend": (f"in.mkv -o new/out.mkv --box {BOX} --backend tpu", "backend"),
    "codec": (f"in.mkv -o new/out.mkv --box {BOX} --codec nothing", "nothing"),
    "no output": (f"in.mkv --box {BOX}", "-o"),
    "nothing to remove": ("in.mkv -o new/out.mkv", "--mask"),
    "output is input": (f"in.mkv -o in.mkv --box {BOX} --overwrite", "in.mkv"),
    "output links to input": (f"in.mkv -o link.mkv --box {BOX} --overwrite", "link.mkv"),
    "output exists": (f"in.mkv -o other.mkv --box {BOX}", "--overwrite"),
    "output under a file": (f"in.mkv -o cuts.txt/out.mkv --box {BOX}", "cuts.txt"),
    "saved masks over given ones": ("in.mkv -o new/out.mkv --mask many --save-masks many", "overwrite"),
    "saved masks over one given": (
        "in.mkv -o new/out.mkv --mask old/0000000.png --save-masks old",
        "would overwrite",
    ),
    "saved masks over the source": (
        f"old/%07d.png -o new/out.mkv --box {BOX} --save-masks old",
        "would overwrite",
    ),
    "saved masks over others": (f"in.mkv -o new/out.mkv --box {BOX} --save-masks old", "--overwrite"),
    "output over masks": ("in.mkv -o many/%d.png --mask many --overwrite", "the job reads"),
    "work directory over a file": (f"in.mkv -o new/out.mkv --box {BOX} --work-dir old", "job.json"),
    "output without a name": (f"in.mkv -o / --box {BOX}", "--work-dir"),
    "longest name": (f"in.mkv -o {'n' * 250}.mkv --box {BOX}", "--work-dir"),
}


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(("arguments", "named"), CASES.values(), ids=CASES)
def test_refused(cli, tmp_path, monkeypatch, arguments, named):
    job = Job(tmp_path)
    job.write_mask("small.png", np.ones((10, 10)))
    for number in range(31):
        job.write_mask(f"many/{number}.png", HOLE)
    job.write_mask("old/0000000.png", HOLE)
    (tmp_path / "old/job.json").write_text("{}")
    (tmp_path / "link.mkv").symlink_to("in.mkv")
    (tmp_path / "other.mkv").write_bytes(b"someone else's")
    before = snapshot(tmp_path)
    monkeypatch.chdir(tmp_path)
    status, out, errors = cli("run", *arguments.split(), "--workers", 0)
    assert (status, out) == (2, "")
    assert named in errors and len(errors.splitlines()) <= 2
    assert snapshot(tmp_path) == before


def test_a_manifest_lists_every_fault_at_once(cli, tmp_path):
    Job(tmp_path)
    (tmp_path / "job.csv").write_text(
        f'input,output,box\ngone.mkv,a.mkv,"{BOX}"\nin.mkv,b.mkv,"70,0,5,5"\nin.mkv,c.mkv,"{BOX}"\n'
    )
    status, _, errors = cli("run", tmp_path / "job.csv", "--workers", 0)
    assert status == 2 and "gone.mkv" in errors and "70,0,5,5" in errors
    assert not (tmp_path / "c.mkv").exists()


def test_an_unknown_keyword_names_the_nearest(tmp_path):
    with pytest.raises(vinbatch.RefusedError, match="'workers'"):
        vinbatch.run(tmp_path / "in.mkv", tmp_path / "out.mkv", worker=0)
