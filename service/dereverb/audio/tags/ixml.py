"""Keeps a WAV's iXML true of the result (gallery.co.uk/ixml)."""

from xml.etree import ElementTree

from dereverb.audio.pcm import Format

_TIMES = ("BEXT", "BWF_TIME_REFERENCE_"), ("SYNC_POINT_LIST/SYNC_POINT", "SYNC_POINT_")
_OF_THE_LEVEL = "LOUDNESS", "TRUE_PEAK"


def converted(body: bytes, before: Format, after: Format) -> bytes | None:
    """None if it is not XML. One that needs no change keeps its bytes."""
    try:
        root = ElementTree.fromstring(body.rstrip(b"\0 "))
    except (ElementTree.ParseError, ValueError, LookupError):
        return None
    original = ElementTree.tostring(root)
    stated = {"FILE_SAMPLE_RATE": after.sample_rate, "AUDIO_BIT_DEPTH": 8 * after.encoding.width}
    for name, value in stated.items():
        for element in root.iterfind(f"SPEED/{name}"):
            element.text = str(value)
    if after.sample_rate != before.sample_rate:
        _follow_the_rate(root, before.sample_rate, after.sample_rate)
    if after.channels != before.channels:
        _mix_the_tracks(root)
    for parent in root, *root.findall("BEXT"):
        for element in list(parent):
            if any(word in element.tag for word in _OF_THE_LEVEL):
                parent.remove(element)
    if ElementTree.tostring(root) == original:
        return body
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def _follow_the_rate(root: ElementTree.Element, old: int, new: int) -> None:
    for path, prefix in _TIMES:
        for parent in root.iterfind(path):
            _rescale(parent.find(f"{prefix}HIGH"), parent.find(f"{prefix}LOW"), new / old)
            _rescale(None, parent.find(f"{prefix}EVENT_DURATION"), new / old)
    for speed in root.iterfind("SPEED"):
        rate = speed.find("TIMESTAMP_SAMPLE_RATE")
        parts = (speed.find(f"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_{each}") for each in ("HI", "LO"))
        _rescale(next(parts), next(parts), new / old)
        _rescale(None, rate, new / old)


def _rescale(
    high: ElementTree.Element | None, low: ElementTree.Element | None, ratio: float
) -> None:
    """A count of samples, in two words of 32 bits."""
    texts = [(each.text or "0").strip() if each is not None else "0" for each in (high, low)]
    if low is None or not all(text.isdecimal() and len(text) < 11 for text in texts):
        return
    count = round(((int(texts[0]) << 32) + int(texts[1])) * ratio)
    if high is not None:
        upper, count = divmod(count, 1 << 32)
        high.text = str(upper)
    low.text = str(count)


def _mix_the_tracks(root: ElementTree.Element) -> None:
    """One track, which has the names of all."""
    for listed in root.iterfind("TRACK_LIST"):
        names = [each.text for each in listed.iterfind("TRACK/NAME") if each.text]
        listed.clear()
        ElementTree.SubElement(listed, "TRACK_COUNT").text = "1"
        track = ElementTree.SubElement(listed, "TRACK")
        ElementTree.SubElement(track, "CHANNEL_INDEX").text = "1"
        ElementTree.SubElement(track, "INTERLEAVE_INDEX").text = "1"
        ElementTree.SubElement(track, "NAME").text = " + ".join(names)
