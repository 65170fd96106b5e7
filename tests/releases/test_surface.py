"""What a release offered, every later one offers. Each text file here is one release's surface."""

from pathlib import Path

from tests.support.surface import surface


def test_nothing_that_was_released_has_gone():
    today, releases = set(surface()), list(Path(__file__).parent.glob("*.txt"))
    assert releases
    for release in releases:
        assert sorted(set(release.read_text().splitlines()) - today) == [], release.name
