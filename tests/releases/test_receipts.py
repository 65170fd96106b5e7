"""A folder that an earlier release finished stays finished."""

import hashlib
import json
from pathlib import Path

import pytest
import soundfile

from dereverb.batch.receipts import FORMAT
from tests.support.audio.sounds import RATE, room
from tests.support.server import run

# As b48b136 wrote it for `--method smif-beam --mics 0,1 --floor-db -15`.
FORMAT_1 = (
    '{"version": "0.1.0", "options": {"method": "smif-beam", "mics": [0, 1], "ctf_length": null, '
    '"t60": null, "step_size": 0.025, "floor_db": -15.0, "forgetting": null, "wpe_taps": null, '
    '"wpe_delay": null, "wpe_iterations": 5, "denoise": false, "output_rate": null}, '
    '"inputs": [["%s", %d, %d]], "output": [%d, %d]}'
)
FLAGS = "--method", "smif-beam", "--mics", "0,1"
OUTPUT = Path("out/talk.wav")
RECEIPT = Path(f"out/.dereverb/{hashlib.sha256(b'talk.wav').hexdigest()[:32]}.json")


@pytest.fixture(autouse=True)
def _a_finished_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = tmp_path / "in/talk.wav"
    source.parent.mkdir()
    soundfile.write(source, room(0.5), RATE)
    RECEIPT.parent.mkdir(parents=True)
    OUTPUT.write_text("the earlier result")
    stamps = [
        n for path in (source, OUTPUT) for n in (path.stat().st_size, path.stat().st_mtime_ns)
    ]
    RECEIPT.write_text(FORMAT_1 % (source.resolve(), *stamps))


def test_format_1_is_still_done_until_it_is_redone_on_purpose():
    assert "0 enhanced, 1 already done" in run("batch", "in", "out", *FLAGS).stderr
    assert OUTPUT.read_text() == "the earlier result"
    assert Path("out/wav.scp").read_text() == f"talk {OUTPUT.resolve()}\n"

    assert "1 enhanced" in run("batch", "in", "out", *FLAGS, "--redo").stderr
    receipt = json.loads(RECEIPT.read_text())
    assert receipt["format"] == FORMAT
    RECEIPT.write_text(json.dumps(receipt | {"version": "0.0.1"}))
    assert "1 already done" in run("batch", "in", "out", *FLAGS, "--step-size", "0.025").stderr


@pytest.mark.parametrize("flags", [FLAGS[:2], (*FLAGS, "--output-encoding", "float32")])
def test_other_options_make_it_stale(flags):
    assert "1 enhanced" in run("batch", "in", "out", *flags).stderr


def test_a_later_format_is_not_overwritten():
    RECEIPT.write_text(json.dumps({"format": FORMAT + 1}))
    result = run("batch", "in", "out")
    assert result.returncode == 1
    assert OUTPUT.read_text() == "the earlier result"
    assert "--redo" in result.stderr


@pytest.fixture
def begun_under_wpe():
    """A mono corpus of which e643cf0 had done one recording, with no option."""
    for name in "talk", "later":
        soundfile.write(f"in/{name}.wav", room(0.5)[:, 0], RATE)
    source = Path("in/talk.wav").resolve()
    stamps = [[path.stat().st_size, path.stat().st_mtime_ns] for path in (source, OUTPUT)]
    receipt = {
        "format": 2,
        "options": {},
        "inputs": [[str(source), *stamps[0]]],
        "output": stamps[1],
    }
    RECEIPT.write_text(json.dumps(receipt))


@pytest.mark.usefixtures("begun_under_wpe")
def test_a_corpus_is_finished_under_new_defaults_only_with_a_note():
    said = run("batch", "in", "out").stderr
    assert said.startswith("note: 1 result(s) are from an earlier release")
    assert "1 enhanced, 1 already done" in said
    assert OUTPUT.read_text() == "the earlier result"
    assert "note" not in run("batch", "in", "out").stderr


@pytest.mark.usefixtures("begun_under_wpe")
def test_naming_the_old_default_goes_on_as_before():
    said = run("batch", "in", "out", "--method", "wpe", "--bypass", "none").stderr
    assert said.startswith("1 enhanced, 1 already done")
    assert OUTPUT.read_text() == "the earlier result"
    assert "2 enhanced" in run("batch", "in", "out", "--method", "smif-net").stderr
