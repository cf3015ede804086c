from itertools import permutations

import pytest

from vinbatch.job.paths import PathRegistry

SHARING = [
    ("a.mkv", "a.mkv"),
    ("d", "d/%07d.png"),
    ("d", "d/7.dpx"),
    ("d/%07d.png", "d/#######.png"),
    ("d/%07d.png", "d/0000012.png"),
    ("d/*.png", "d/%d.png"),
    ("d/a.mkv", "link/a.mkv"),
]
APART = [
    ("a.mkv", "b.mkv"),
    ("d", "d/a.mkv"),
    ("d", "d/inner/%07d.png"),
    ("d/%07d.png", "d/logo.png"),
    ("d/a_%07d.dpx", "d/b_%07d.dpx"),
    ("d/100%d.mkv", "d/1007.mkv"),
]


@pytest.mark.parametrize("pair", SHARING + APART)
def test_paths_clash_by_their_files_and_not_by_their_spelling(tmp_path, pair):
    (tmp_path / "d").mkdir()
    (tmp_path / "link").symlink_to("d")
    for first, second in permutations(pair):
        places = PathRegistry()
        places.add(tmp_path / first, "owner")
        assert places.owner_of(tmp_path / second) == ("owner" if pair in SHARING else None)
