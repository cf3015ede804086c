"""Reading and writing video files and image sequences. No other package imports PyAV.

Read `files.py` first. Its `open_reel` returns a `Reel` (`reel.py`), which decodes any range of frames to
`Picture`s (`picture.py`). Its `plan_target` returns an `OutputTarget` (`output.py`), which encodes pictures
(`encoder.py`) into segment files (`segment_file.py`) and joins those into the output. `video/` implements
both interfaces for video files, and `sequence/` for image sequences. `window.py` gives repair methods random
access to the frames near the one being repaired.
"""
