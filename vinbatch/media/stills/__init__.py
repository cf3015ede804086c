"""Image sequences: naming, and reading and patching each file format."""
