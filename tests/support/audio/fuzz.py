"""Feeds damaged files to our parsers, within caps on memory and CPU time.

`python -m tests.support.audio.fuzz FIRST COUNT` runs those seeds, and `... large` the large files.
It prints each seed that ends in anything but a result or a clear error, and then exits with 1.
"""

import contextlib
import io
import resource
import signal
import struct
import sys
import tempfile
import traceback
from pathlib import Path

import numpy as np

import dereverb
from dereverb.audio.containers import boxes, ogg, riff
from dereverb.audio.formats import FORMATS
from dereverb.audio.live.opus import OpusDecoder
from dereverb.audio.live.raw import RawDecoder
from dereverb.audio.metadata import Chapter, Cover, Metadata
from dereverb.audio.pcm import LINEAR16, Format
from dereverb.audio.tags import id3_frames
from dereverb.audio.write.target import Target
from dereverb.audio.write.writers import writing_to
from tests.support.audio.media import media
from tests.support.audio.sounds import RATE, room, wav_bytes

MOST_BYTES = 4 << 30
MOST_CPU_SECONDS = 20  # For one input. The largest would take hours in quadratic time.
PCM = Format(RATE, 1, LINEAR16)
SOUND = room(0.3, 1)
IXML = (
    b"<BWFXML><SPEED><FILE_SAMPLE_RATE>16000</FILE_SAMPLE_RATE><TIMESTAMP_SAMPLE_RATE>16000"
    b"</TIMESTAMP_SAMPLE_RATE></SPEED><TRACK_LIST><TRACK><NAME>Boom</NAME></TRACK></TRACK_LIST>"
    b"</BWFXML>"
)
EXTREMES = b"\0", b"\xff", b"\x7f", b"\x80", b"\1", b"\0\0\0\0", b"\xff" * 4, b"\x7f\xff\xff\xff"


def tagged(name, sound=SOUND, covers=1):
    """A file as our own writer makes it, with every kind of metadata."""
    metadata = Metadata(
        tags={"title": ["Título"], "artist": ["A", "B"], "track": ["1/2"], "time_reference": ["9"]},
        chapters=[Chapter(0, 0.1, "One"), Chapter(0.1, 0.3, "Two")],
        covers=[Cover("image/png", b"\x89PNG\r\n\x1a\n" + bytes(40))] * covers,
    )
    file = io.BytesIO()
    with writing_to(file, Target(FORMATS[name], PCM, metadata=metadata)) as writer:
        writer.write(sound)
    return file.getvalue()


def with_chunks(chunks, sound=SOUND):
    data = wav_bytes(sound)
    added = riff.pack_chunks(chunks)
    return b"RIFF" + struct.pack("<I", len(data) + len(added) - 8) + data[8:36] + added + data[36:]


def intact_files():
    track = [[(0, SOUND[:, 0])]]
    return [
        *map(tagged, ["wav", "flac", "mp3", "m4a", "opus", "mkv", "webm"]),
        with_chunks([(b"iXML", IXML)], room(0.3, 2)),
        tagged("opus") + media("opus", "libopus", track, RATE),
        wav_bytes(SOUND, format="AIFF"),
        media("mp4", "aac", track, RATE, "libx264"),
        media("matroska", "flac", track, RATE, "libx264"),
    ]


def mutated(data, random):
    """Changes a few places, mostly near the ends, where the headers and tags are."""
    data = bytearray(data)
    for _ in range(random.integers(1, 5)):
        span = min(random.choice([200, 1500, len(data)]), len(data))
        place = int(random.integers(span))
        place = place if random.random() < 0.75 else len(data) - 1 - place
        kind = random.integers(8)
        if kind < 4:
            extreme = EXTREMES[random.integers(len(EXTREMES))]
            data[place : place + len(extreme)] = extreme
        elif kind < 6:
            data[place] = (data[place] + int(random.choice([-3, -1, 1, 2, 64]))) % 256
        elif kind == 6:
            data[place:place] = data[place : place + random.integers(1, 200)]
        else:
            del data[place + 1 : place + random.choice([2, 9, len(data)])]
    return with_checksums(data) if random.random() < 0.7 else bytes(data)


def with_checksums(data):
    """Makes Ogg's pages pass for intact, so that the damage reaches what is inside them."""
    start = 0
    while (start := data.find(ogg.MAGIC, start)) >= 0 and (page := ogg.Page.at(data, start)):
        data[start : start + page.size] = page.packed()
        start += page.size
    return bytes(data)


def large_files():
    """Yields files of a few MB with very many small parts, or one very deep."""
    many = 200_000
    mp3 = media("mp3", "libmp3lame", [[(0, SOUND[:, 0])]], RATE)
    mp3 = mp3[id3_frames.tag_size(mp3) :]
    info = b"LIST", b"INFOINAM\2\0\0\0a\0"
    for frames in (
        [(b"TIT2", bytes(20 * many))],
        [(b"TPE1", b"\0" + b"a\0" * 5 * many)],
        [(b"APIC", b"\0image/png\0\3\0\x89PNG")] * (many // 4),
        [(b"TXXX", b"\0%d\0a" % number) for number in range(many // 10)],
    ):
        yield id3_frames.pack_tag(frames, 3) + mp3
    yield with_chunks([info] * many)
    yield with_chunks([]) + riff.pack_chunks([info] * many)
    yield with_chunks([(b"iXML", b"<a>" * many + b"</a>" * many)])
    yield with_chunks([(b"iXML", b"<a>" + b"<LOUDNESS/>" * many + b"</a>")])
    yield wav_bytes(SOUND[:4]) * (many // 10)
    yield tagged("m4a") + boxes.pack([(b"free", b"")] * many)
    yield tagged("webm") + b"\xec\x80" * many
    yield tagged("opus") + ogg.MAGIC * many
    flac = tagged("flac")
    yield flac[:42] + b"\2\0\0\4abcd" * many + flac[42:]


def read_as_file(data, output, folder, **options):
    Path(folder, "in").write_bytes(data)
    with contextlib.suppress(dereverb.DereverbError):
        paths = Path(folder, "in"), Path(folder, f"out.{output}")
        dereverb.enhance_file(*paths, method="none", on_warning=id, **options)


def read_live(data):
    for decoder in OpusDecoder(RATE, 1, id), RawDecoder(PCM, id):
        with contextlib.suppress(dereverb.DereverbError):
            for start in range(0, len(data), 997):
                for piece in decoder.cut(data[start : start + 997], 1):
                    decoder.decode(piece.payload)
            decoder.flush()


def cases(arguments):
    """Yields each one's name, its bytes, the format to write and the options."""
    if arguments == ["large"]:
        yield from ((number, data, "wav", {}) for number, data in enumerate(large_files()))
        return
    first, count = map(int, arguments)
    files = intact_files()
    for seed in range(first, first + count):
        random = np.random.default_rng(seed)
        data = mutated(files[seed % len(files)], random)
        options = {"output_rate": 8000} if random.random() < 0.2 else {}
        yield seed, data, random.choice(list(FORMATS)), options


def main():
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for name, data, output, options in cases(sys.argv[1:]):
            print(name, end="\r", file=sys.stderr, flush=True)  # In case it never comes back.
            signal.setitimer(signal.ITIMER_PROF, MOST_CPU_SECONDS)  # Its signal ends the process.
            try:
                read_as_file(data, output, folder, **options)
                read_live(data)
            except Exception:
                failures += 1
                print(name, output, traceback.format_exc(-2))
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
