"""FFmpeg's loudness meter, as a check on ours."""

import re
import subprocess


def by_ffmpeg(program, path):
    """A file's loudness and true peak, as decoded."""
    meter = ["-af", "ebur128=peak=true", "-f", "null", "-"]
    command = [program("ffmpeg"), "-nostats", "-i", path, *meter]
    summary = subprocess.run(command, capture_output=True, text=True).stderr.split("Summary:")[-1]
    return [float(re.search(rf"{name}:\s+(\S+)", summary)[1]) for name in ("I", "Peak")]
