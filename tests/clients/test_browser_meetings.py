"""Talkers and transcripts on the page."""

import re
import threading

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

import dereverb
from tests.support.audio.meeting import call
from tests.support.audio.sounds import RATE, SAMPLE, sample_speech, to_int16, wav_bytes
from tests.support.jobs import NO_JOBS
from tests.support.page import (
    PHONE,
    accept_questions,
    choose,
    is_done,
    photograph,
    press,
    saved,
    status,
)
from tests.support.recogniser import recogniser
from tests.support.server import Server, wait_until

SPEECH = wav_bytes(sample_speech()[: 3 * RATE, 0])
MARKUP = "<b>Chair</b> --> & <img src=x>"
# Notes the samples of each sound that is heard.
SPY = """const source = AudioBufferSourceNode.prototype, { connect } = source;
source.connect = function (to) {
  if (to.gain.value) window.heard = this.buffer.getChannelData(0);
  return connect.call(this, to);
};"""


def saved_text(page, name):
    return saved(page, page.get_by_role("button", name=name))[1].read_text()


@pytest.mark.parametrize("settings", [{}, PHONE], ids=["desktop", "phone"])
def test_one_click_shows_who_said_what_in_the_sample_meeting(visit, whisper, settings):
    permissions = ["clipboard-read", "clipboard-write"]
    page = visit(whisper.url, permissions=permissions, color_scheme="dark", **settings)
    press(page, "Try a meeting")
    expect(page.locator(".lane")).to_have_text(["Speaker A", "Speaker B", "Speaker C"])
    monday = page.locator("#lines button", has_text="Monday")
    expect(monday).to_contain_text("Speaker C")
    photograph(page, f"meeting-{len(settings)}")
    monday.press("Enter")
    expect(page.locator("#clock")).to_have_text(re.compile(r"^0:(0[89]|1\d)"))

    page.get_by_label("Name of Speaker C").fill(MARKUP)
    page.reload()
    expect(monday).to_contain_text(MARKUP)
    expect(page.locator(".lane").last).to_have_text(MARKUP)
    assert page.locator("main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    text = saved_text(page, "Save as text")
    assert f"\n{MARKUP}: " in text
    press(page, "Copy")
    status(page).to_have_text("Copied.")
    assert page.evaluate("navigator.clipboard.readText()") == text.strip()
    srt = saved_text(page, "SRT")
    assert re.match(r"1\n00:00:0\d,\d{3} --> 00:00:0\d,\d{3}\nSpeaker A: \w", srt)
    assert srt.count("-->") == len(text.splitlines())
    assert "<b>" not in srt
    assert "&lt;b>Chair&lt;/b> → &amp;" in saved_text(page, "WebVTT")


def test_a_talker_is_heard_alone_and_saved_as_a_track(visit, server):
    page = visit(server.url, SPY)
    meeting = SAMPLE.with_name("meeting.flac")
    page.set_input_files("#file", meeting)
    page.get_by_role("button", name="Who spoke").press("Enter")
    page.get_by_label("Name of Speaker B").fill("Librarian")
    alone = page.get_by_role("button", name="Hear alone: Librarian")
    alone.press("Space")
    expect(alone).to_have_attribute("aria-pressed", "true")
    peak = "([a, b]) => heard.slice(a * 48e3, b * 48e3).reduce((m, x) => Math.max(m, x), 0)"
    assert page.evaluate(peak, [1, 3]) == 0
    assert page.evaluate(peak, [5, 7]) > 0.05
    name, path = saved(page, page.get_by_role("button", name="Save track: Librarian"))
    tracks = dereverb.enhance(soundfile.read(meeting, dtype="int16")[0], RATE, voices="each")
    assert name == "meeting-Librarian.wav"
    assert np.array_equal(soundfile.read(path, dtype="int16")[0], to_int16(tracks[:, 1]))
    alone.press("Space")
    expect(page.get_by_role("radio", name="After")).to_be_checked()


def test_a_call_draws_no_warning_and_has_a_lane_for_each_party(visit, server):
    page = visit(server.url)
    choose(page, ("call.wav", wav_bytes(call())))
    press(page, "Who spoke")
    expect(page.locator(".lane")).to_have_count(2)
    expect(page.locator("#warnings li")).to_have_count(0)


def test_a_transcript_can_be_cancelled_and_outlasts_a_reload_and_a_new_version(visit):
    may_answer = threading.Event()

    def answer(_):
        may_answer.wait(200)
        return 200, {"text": "<b>at last</b>"}

    with recogniser(answer) as url, Server(asr_url=url, workers=1) as server:
        page = visit(server.url)
        accept_questions(page)
        choose(page, ("a.wav", SPEECH))
        press(page, "Make a transcript")
        status(page).to_have_text("Making the transcript…")
        expect(page.get_by_role("progressbar")).to_have_attribute("value", re.compile(r"0\.[3-9]"))
        expect(page.get_by_role("button", name="Who spoke")).to_be_hidden()
        press(page, "Cancel")
        status(page).to_have_text("Cancelled.")
        press(page, "Make a transcript")
        status(page).to_have_text("Making the transcript…")
        page.reload()
        may_answer.set()
        expect(page.locator("#lines")).to_contain_text("at last</b>")
        wait_until(lambda: len(list(server.jobs_dir.glob("jobs/*/job.json"))) == 1)
        choose(page, ("a.wav", SPEECH))
        expect(page.get_by_role("radio", name="Before")).to_be_enabled()
        press(page, "Enhance again")
        expect(page.locator("#jobs li")).to_have_count(2)
        is_done(page, "studio")
        expect(page.locator("#lines")).to_contain_text("at last</b>")


def test_a_recognisers_failure_is_told_with_a_button_to_try_again(visit):
    answers = [(200, {"text": "at last"}), (500, {"error": {"message": "Broken"}})]
    with recogniser(lambda _: answers.pop()) as url, Server(asr_url=url, workers=1) as server:
        page = visit(server.url)
        choose(page, ("a.wav", SPEECH))
        press(page, "Make a transcript")
        expect(page.get_by_role("alert")).to_contain_text("There is no transcript")
        press(page, "Try the transcript again")
        expect(page.locator("#lines")).to_contain_text("at last")
        expect(page.get_by_role("alert")).to_have_count(0)


def test_a_server_without_jobs_still_gives_a_transcript(visit):
    with (
        recogniser(lambda _: (200, {"text": "at last"})) as url,
        Server(asr_url=url, workers=1, **NO_JOBS) as server,
    ):
        page = visit(server.url)
        choose(page, ("a.wav", SPEECH))
        press(page, "Make a transcript")
        expect(page.locator("#lines")).to_have_text("at last")
        expect(page.get_by_role("button", name="SRT")).to_be_hidden()
