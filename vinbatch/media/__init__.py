"""Reading and writing video files and image sequences."""
