"""The code blocks of the README and the docs."""

import re
from typing import NamedTuple

from tests.support.audio.sounds import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


class Example(NamedTuple):
    page: str
    language: str
    code: str


def examples():
    fence = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [
        Example(page.name, *block) for page in PAGES for block in fence.findall(page.read_text())
    ]
