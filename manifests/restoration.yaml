# yaml-language-server: $schema=manifest.schema.json
# A mixed restoration job. Paths start from this file's folder.
version: 1

defaults:
  detect: [dirt]
  work_dir: work

items:
  # A 35 mm scan: find dirt and scratches, keep the masks for checking, and leave the titles alone.
  - input: scans/reel-1/%07d.dpx
    output: out/reel-1/%07d.dpx
    fps: 24
    detect: [dirt, scratches]
    protect: masks/reel-1-titles
    save_masks: out/reel-1-masks
    cuts: edits/reel-1.edl

  # A scan that carries its own infrared defect map, in which dirt is dark.
  - input: scans/reel-2
    output: out/reel-2/%07d.tif
    mask: alpha
    invert_mask: true
    grow: 2
    detect: []

  # A tape with a burnt-in logo throughout, and a caption for ten seconds.
  - input: tapes/news.mxf
    output: out/news.mkv
    mask: masks/logo.png
    box: ["60,470,600,64@250-499"]
    detect: []

  # A microphone in shot, outlined on one frame and followed through that shot.
  - input: rushes/interview.mov
    output: out/interview.mov
    track: ["1200:masks/boom.png"]
    grow: 4
    method: exemplar
    detect: []
