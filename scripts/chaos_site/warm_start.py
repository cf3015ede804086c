"""Imported once by the process that `scripts/chaos.py` forks its runs from: loads what every run needs."""

import importlib

import cv2
import numpy as np

import vinbatch
from tests.reels import moving_frames

for _name in (
    "boto3",
    "scenedetect",
    "tests.farm.batch",
    "vinbatch._api.running",
    "vinbatch.analytics.tables",
):
    importlib.import_module(_name)

cv2.setNumThreads(1)  # threads do not survive a fork
_hole = np.zeros((64, 96), bool)
_hole[20:36, 30:54] = True
vinbatch.inpaint(np.stack(list(moving_frames(3, 96, 64))), _hole, method="exemplar")
