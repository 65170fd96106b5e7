"""Each scheme of tags, read and written here, since FFmpeg passes over much of them."""
