"""Video files: probing, indexing, decoding and muxing."""
