import json
import shutil
import unicodedata
from pathlib import Path

import jsonschema
import pytest
import yaml

from vinbatch.job import manifest, text
from vinbatch.job.errors import RefusedError
from vinbatch.job.item import make_item
from vinbatch.job.manifest import load_manifest
from vinbatch.job.manifest_schema import manifest_schema

EXAMPLES = Path(__file__).parents[2] / "manifests"
CLEAN = 'input,output,box,invert_mask,sensitivity\nin/é.mov,out/é.mkv,"1,2,3,4",true,0.25\nb.mov,b.mkv,,,\n'


@pytest.fixture
def load(tmp_path):
    def call(content, name="job.yaml", **overrides):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_manifest(tmp_path / name, overrides)

    return call


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def outputs(loaded, folder):
    return [str(item.output.relative_to(folder)) for item in loaded.items]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.encode().replace("é".encode(), b"\xe9", 1),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("/", "\\"),
        "Reels, spring batch\n,,,,\n" + CLEAN.replace("\nb", "\n\n,,,,\nb") + ",,,,\n",
        "sep=;\nInput; OUTPUT ;Box;Invert Mask;sensitivity;Notes;\n"
        " in/é.mov ;out/é.mkv;1,2,3,4;TRUE;0,25;torn, twice;\nb.mov;b.mkv\n",
        "input\toutput\tbox\t--invert-mask\tsensitivity\nin/é.mov\tout/é.mkv\t1,2,3,4\tyes\t25%\nb.mov\tb.mkv",
    ],
)
def test_a_spreadsheet_means_what_a_clean_file_does(load, tmp_path, content):
    first = {
        "input": "in/é.mov",
        "output": "out/é.mkv",
        "box": "1,2,3,4",
        "invert_mask": 1,
        "sensitivity": 0.25,
    }
    meant = tuple(make_item(values, tmp_path) for values in (first, {"input": "b.mov", "output": "b.mkv"}))
    assert load(content, "job.CSV").items == meant


def test_accents_match_however_they_are_stored(load, tmp_path):
    stored = unicodedata.normalize("NFD", "é.mov")
    touch(tmp_path, stored)
    assert load("items: [{input: é.mov}]").items[0].input.exists()


def test_yaml_does_not_guess_types(load, tmp_path):
    (item,) = load(
        "items: [{input: 007, output: no, track: '10:20', box: [1, 2, 3, 4], set: {a: 1.10}}]"
    ).items
    assert (item.input.name, item.output.name, item.set) == ("007", "no", {"a": "1.10"})
    assert (item.track[0].outline, item.box[0].height) == (tmp_path / "20", 4)


def test_items_beat_flags_and_flags_beat_defaults(load, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    loaded = load(
        """
        x-own: &own {grow: 3, mask: null}
        defaults: {grow: 1, mask: m.png, method: exemplar, set: {a: 1, b: 1}, workers: 2, work_dir: w}
        items:
          - {input: a.mov}
          - {input: b.mov, <<: *own, set: [b=3]}
          - {input: c.mov, method: flow}
        """,
        grow=2,
        protect="p.png",
        set=["c=2"],
        cuts=None,
    )
    a, b, c = loaded.items
    assert (a.grow, a.mask, a.protect) == (2, tmp_path / "m.png", tmp_path / "here/p.png")
    assert (b.grow, b.mask, b.set) == (3, None, {"a": "1", "b": "3", "c": "2"})
    assert c.set == {}
    assert loaded.options == {"workers": 2, "work_dir": tmp_path / "w"}


def test_globs_skip_hidden_files_and_earlier_results(tmp_path):
    folder = tmp_path / "batch [1]"
    touch(folder, "b.mov", "a.1.mov", "._b.mov", "b-clean.mov", "c[2].mkv")
    (folder / "job.yaml").write_text(
        "defaults: {output: '{stem}-clean.mov', mask: 'masks/{stem}.png'}\n"
        "items: [{input: '*.mov'}, {input: 'c[2].mkv'}]"
    )
    loaded = load_manifest(folder / "job.yaml")
    assert outputs(loaded, folder) == ["a.1-clean.mov", "b-clean.mov", "c[2]-clean.mov"]
    assert loaded.items[1].mask == folder / "masks/b.png"
    assert list(loaded.warnings) == [1]
    assert "b-clean.mov" in loaded.warnings[1]
    assert "not repaired because it is also an item's output" in loaded.warnings[1]


def test_every_fault_is_listed_with_its_place(load):
    with pytest.raises(RefusedError) as refusal:
        load(
            """
            defaults: {metod: flow, grow: -1}
            items:
              - {input: a.mov, output: x.mkv, workers: 2}
              - {input: b.mov, output: ./sub/../x.mkv}
              - {input: c.mov, ouput: y.mkv}
              - {input: "*.avi"}
              - {input: d.mov, output: a.mov}
            """
        )
    wanted = [
        "defaults: unknown key 'metod'; did you mean 'method'?",
        "defaults: grow is '-1'",
        "item 1 (line 4): 'workers' holds for the whole job",
        "item 3 (line 6): unknown key 'ouput'; did you mean 'output'?",
        "item 4 (line 7): input: nothing matches",
        "x.mkv is also written for a.mov in item 1",
        "a.mov is the input of item 1",
    ]
    for line, part in zip(str(refusal.value).splitlines(), wanted, strict=True):
        assert "job.yaml: " in line and part in line


BOMB = "x-0: &a0 [a, a]\n" + "".join(f"x-{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.yaml", "", "holds no items"),
        ("a.yaml", "version: 2\nitems: [{input: a}]", "reads version 1"),
        ("a.yaml", "items: [a.mov]", "must be keys with values"),
        ("a.yaml", "grow: 1\nitems: [{input: a}]", "belongs under 'defaults'"),
        ("a.yaml", "items:\n- input: a\n  input: b", "line 3: key 'input' is given twice"),
        ("a.yaml", "items: [{input: a, box: 1,2,3,4}]", "quote the box"),
        ("a.yaml", "items:\n- input: *.mov", "line 2: not valid YAML"),
        ("a.yaml", "items: &loop [*loop]", "unknown alias"),
        ("a.yaml", BOMB, "limit of 1,000,000 values"),
        ("a.yaml", "[" * 40 + "]" * 40, "limit of 32 levels"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.json", '{"items": [\n{"input": "a",}]}', "line 2: not valid JSON"),
        ("a.json", '[{"input": "a", "input": "b"}]', "given twice"),
        ("a.csv", "a.mov,a.mkv", "no header row"),
        ("a.csv", "input,ouptut\na,b", "unknown column 'ouptut'; did you mean 'output'"),
        ("a.csv", "input,mask,Mask\na,b,c", "column 'mask' is given twice"),
        ("a.csv", "input,box\n\na,1,2,3,4", "row 3: '2' is in no named column"),
        ("a.csv", 'input,output\na,"b\nc,d\n', "row 2: a cell does not end"),
        ("a.csv", "input\nфильм.mov".encode("cp1251"), "line 2: neither UTF-8 nor Windows-1252"),
        ("a.csv", b"PK\3\4" + bytes(100), "not a text file"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_refusals(load, name, content, message):
    with pytest.raises(RefusedError, match=message):
        load(content, name)


def test_size_and_item_count_are_limited(load, tmp_path, monkeypatch):
    monkeypatch.setattr(manifest, "MAX_ITEMS", 2)
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 100)
    touch(tmp_path, "a.mov", "b.mov", "c.mov")
    for content, message in (("a\nb\nc", "2 items"), ("*.mov", "2 items"), ("a" * 100, "larger than")):
        with pytest.raises(RefusedError, match=message):
            load(f"input\n{content}", "job.csv")


def test_the_examples_load(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    touch(tmp_path, "reels/1931/a.mov", "scans/b/0086400.dpx", "scans/list.txt")
    archive = load_manifest(tmp_path / "archive.json")
    assert outputs(archive, tmp_path) == ["out/1931/a.mkv", "out/b/%07d.dpx"]
    assert [len(item.box) for item in load_manifest(tmp_path / "tapes.csv").items] == [1, 2, 0, 0]
    restoration = load_manifest(tmp_path / "restoration.yaml")
    assert [item.detect for item in restoration.items] == [("dirt", "scratches"), (), (), ()]


def test_the_published_schema_is_current():
    published = json.loads((EXAMPLES / "manifest.schema.json").read_text())
    advice = "run: python -m vinbatch.job.manifest_schema > manifests/manifest.schema.json"
    assert published == json.loads(json.dumps(manifest_schema())), advice


def test_the_schema_accepts_the_examples_and_no_mistakes():
    validator = jsonschema.Draft202012Validator(json.loads(json.dumps(manifest_schema())))
    for name in ("restoration.yaml", "archive.json"):
        validator.validate(yaml.safe_load((EXAMPLES / name).read_text()))
    for mistake in ({"ouput": "b"}, {"box": "1,2,3"}, {"detect": ["dust"]}, {"grow": -1}, {"workers": 1}):
        assert not validator.is_valid({"items": [{"input": "a", **mistake}]})
