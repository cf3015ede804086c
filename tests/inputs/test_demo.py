import json
from functools import partial

import numpy as np
from PIL import Image

from tests.reels import read_packets, read_rgb
from vinbatch._api import demo, demo_reel
from vinbatch.cli.installation import demo as demo_command


def test_a_short_demo_finds_its_own_damage_and_replaces_an_earlier_result(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(demo_reel, "SHOT_FRAMES", 8)
    monkeypatch.setattr(demo_reel, "_STYLES", demo_reel._STYLES[:2])
    monkeypatch.setattr(demo_reel, "_PANS", demo_reel._PANS[:2])
    clean = np.array(list(demo_reel.clean_frames()))
    monkeypatch.setattr(demo_reel, "clean_frames", lambda: iter(clean.copy()))
    monkeypatch.setattr(demo, "repair_demo", partial(demo.repair_demo, workers=0))
    (tmp_path / "demo-repaired.mkv").write_text("an earlier result")

    demo_command(tmp_path, json=True)

    files = json.loads(capsys.readouterr().out)
    before, after = (np.array(read_rgb(files[key])).astype(int) for key in ("input", "output"))
    logo = demo_reel.LOGO
    dirt_before, dirt_after = (np.sum(np.abs(reel - clean)[:, :, : logo.x] > 40) for reel in (before, after))
    assert dirt_after < dirt_before / 5
    plate = np.s_[:, logo.y : logo.y + logo.height, logo.x : logo.x + logo.width]
    assert np.abs(after - clean)[plate].mean() < np.abs(before - clean)[plate].mean() / 2
    assert read_packets(files["output"], "audio") == read_packets(files["input"], "audio") != []
    with Image.open(tmp_path / "before-after.png") as picture:
        assert picture.width > 2 * demo_reel.WIDTH
