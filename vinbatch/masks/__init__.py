"""Where the holes are: files, boxes, the tracker and the detectors."""
