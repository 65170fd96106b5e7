"""The page, as someone with a recording uses it."""

import re

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

import dereverb
from tests.support.jobs import WITHOUT_JOBS
from tests.support.media import media, pictures, sound
from tests.support.page import (
    PHONE,
    choose,
    download,
    is_done,
    more_settings,
    photograph,
    press,
    saved,
    status,
)
from tests.support.recogniser import recogniser
from tests.support.server import Server
from tests.support.sounds import RATE, SAMPLE, lufs, room, sample_speech, to_int16, wav_bytes

TO_PUBLISH = {"method": "studio", "auto_gain": True, "bypass": "auto", "loudness": -16}
SPEECH = sample_speech()[:, 0]


def test_the_sample_from_start_to_download(visit, server, tmp_path):
    page = visit(server.url)
    photograph(page, "empty")
    press(page, "Try the sample")
    is_done(page)
    photograph(page, "sample")
    drawn = page.locator("canvas").evaluate_all("all => all.map(each => each.toDataURL())")
    assert len(set(drawn)) == 2
    assert min(map(len, drawn)) > 50_000
    report = dereverb.enhance_file(SAMPLE, tmp_path / "out.wav", **TO_PUBLISH)
    expect(page.locator("#report")).to_contain_text(re.compile(r"→ −1[56]\.\d LUFS"))
    expect(page.locator("#removed-figure")).to_have_text(f"{report.removed_db:.1f} dB")

    more_settings(page, Microphones="2, 0", Strength="0.6")
    expect(page.locator("#stale")).to_contain_text("not made with the settings")
    press(page, "Apply them")
    is_done(page)
    name, path = download(page)
    expected = dereverb.enhance(sample_speech(), RATE, **TO_PUBLISH, strength=0.6, mics="2,0")
    assert name == "sample-enhanced.wav"
    assert np.array_equal(soundfile.read(path, dtype="int16")[0], to_int16(expected))


@pytest.mark.parametrize("settings", [{}, PHONE], ids=["desktop", "phone"])
def test_the_choices_are_in_view_and_a_video_comes_back_ready_to_publish(
    visit, server, tmp_path, settings
):
    talk = np.concatenate([SPEECH[: 4 * RATE], SPEECH[: 4 * RATE] / 6])
    (tmp_path / "in").write_bytes(media("mp4", "aac", [[(0, talk)]], RATE, "libx264"))
    page = visit(server.url, **settings)
    for label in "Drop a recording", "Even out", "Keep music", "Loudness", "Save as":
        expect(page.get_by_label(label)).to_be_in_viewport(ratio=1)
    photograph(page, f"start-{len(settings)}")
    choose(page, ("talk.mp4", (tmp_path / "in").read_bytes()))
    expect(page.get_by_role("link", name="Download MP4")).to_be_visible()
    name, path = download(page)
    assert name == "talk-enhanced.mp4"
    assert pictures(path) == pictures(tmp_path / "in")
    assert [lufs(half) for half in np.array_split(sound(path)[0], 2)] == pytest.approx(
        [-16, -16], abs=1.2
    )


# Notes when each sound starts, its samples, and its gain.
SPY = """
window.voices = [];
const source = AudioBufferSourceNode.prototype, { connect, start } = source;
source.connect = function (to) { this.to = to; return connect.call(this, to); };
source.start = function (...when) {
  voices.push({ when, samples: this.buffer.getChannelData(0), gain: () => this.to.gain.value });
  start.apply(this, when);
};
"""


def test_by_keyboard_before_and_after_play_at_one_position_and_loudness(visit, server):
    page = visit(server.url, SPY)
    for _ in range(3):
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Play")).to_be_focused()
    page.keyboard.press("Space")
    expect(page.locator("#clock")).to_have_text(re.compile(r"^0:0[1-7]"))
    silent, after = page.evaluate("voices.map(voice => voice.gain())")
    page.keyboard.press("b")
    expect(page.get_by_role("radio", name="Before")).to_be_checked()
    page.wait_for_function("() => voices[1].gain() < 1e-4")
    gains = page.evaluate("voices[0].gain()"), after
    sounds = page.evaluate("voices.map(voice => voice.samples.join())")
    heard = [
        lufs(gain * np.float32(each.split(",")), 48_000)
        for gain, each in zip(gains, sounds, strict=True)
    ]
    assert silent == 0
    assert heard[0] == pytest.approx(heard[1], abs=0.3)
    first, second = page.evaluate("voices.map(voice => voice.when)")
    assert first == second
    for _ in range(2):
        page.keyboard.press("Tab")
    with page.expect_download():
        page.keyboard.press("Enter")


def test_a_long_recording_plays_from_its_file(visit, server):
    spy = """const play = Audio.prototype.play;
    Audio.prototype.play = function () { window.heard = this; return play.call(this); };"""
    page = visit(server.url, spy)
    more_settings(page, Method="wpe")
    page.get_by_label("Keep music").uncheck()
    page.get_by_label("Even out").uncheck()
    page.get_by_label("Loudness").select_option("-23")
    choose(page, ("lecture.wav", wav_bytes(np.resize(SPEECH[::2] / 8, 910 * 8000), 8000)))
    press(page, "Play")
    expect(page.locator("#clock")).to_have_text(re.compile(r"0:0[1-9] / 15:10"))
    after = page.evaluate("heard.volume")
    page.get_by_role("radio", name="Before").check()
    assert page.evaluate("heard.currentTime") >= 1
    assert 20 * np.log10(after / page.evaluate("heard.volume")) == pytest.approx(
        lufs(SPEECH[::2] / 8, 8000) + 23, abs=0.5
    )


@pytest.mark.parametrize("settings", [{}, PHONE], ids=["desktop", "phone"])
def test_a_removed_span_is_on_the_timeline_and_one_click_keeps_it(visit, server, settings):
    applause = np.random.default_rng(0).normal(0, SPEECH.std(), 6 * RATE)
    page = visit(server.url, **settings)
    page.get_by_label("Keep music").uncheck()
    choose(page, ("talk.wav", wav_bytes(np.concatenate([applause, np.zeros(RATE), SPEECH]))))
    expect(page.locator("#timeline .removed")).to_be_visible()
    expect(page.locator("#warnings")).to_contain_text("tick “Keep music and applause”")
    photograph(page, f"removed-{len(settings)}")
    press(page, "Keep 0:00 to 0:0")
    expect(page.locator("#timeline .bypassed")).to_be_visible()
    expect(page.locator("#timeline .removed")).to_have_count(0)
    assert lufs(soundfile.read(download(page)[1])[0][: 5 * RATE]) > -20


def test_a_dropped_files_name_stays_text_and_warnings_show_on_a_phone(visit, server):
    page = visit(server.url, **PHONE)
    name = "<img src=x onerror=alert(1)>" + "long" * 12 + ".wav"
    data = list(wav_bytes(room(1.0) * [1, 1, 0, 1])[:-80])
    make = "([name, data]) => { const d = new DataTransfer(); "
    make += "d.items.add(new File([new Uint8Array(data)], name)); return d; }"
    page.dispatch_event("#drop", "drop", {"dataTransfer": page.evaluate_handle(make, [name, data])})
    expect(page.locator("#warnings li")).to_contain_text(["Channel 2 is dead", name])
    expect(page.locator("#title")).to_have_text(name)
    expect(page.locator("#jobs")).to_contain_text(name)
    assert page.locator("main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    photograph(page, "phone")


@pytest.mark.parametrize("settings", [{}, PHONE], ids=["desktop", "phone"])
def test_a_typo_is_told_in_view_in_the_forms_words_and_the_result_stays(visit, server, settings):
    page = visit(server.url, **settings)
    choose(page, ("a.wav", wav_bytes(room(1.0))))
    is_done(page)
    more_settings(page, Microphones="left")
    press(page, "Enhance again")
    expect(page.locator("#error")).to_contain_text("“Microphones: left” is not valid")
    expect(page.locator("#error")).to_be_in_viewport(ratio=1)
    photograph(page, f"typo-{len(settings)}")
    expect(page.locator("#stale")).to_be_visible()
    assert soundfile.info(download(page)[1]).frames == RATE


def test_errors_and_files_that_a_browser_cannot_decode(visit, server):
    page = visit(server.url)
    choose(page, ("notes.txt", b"no sound"))
    expect(page.get_by_role("alert")).to_contain_text("notes.txt is not audio")
    choose(page, *((f"{m}.sph", wav_bytes(room()[:, m], format="NIST")) for m in range(4)))
    expect(page.locator("#warnings")).to_contain_text("cannot preview")
    expect(page.get_by_role("radio", name="Before")).to_be_disabled()
    assert soundfile.info(download(page)[1]).frames == 3 * RATE


def test_a_server_without_jobs_takes_one_request(visit):
    with Server(WITHOUT_JOBS, workers=1) as server:
        page = visit(server.url)
        choose(page, ("talk.flac", wav_bytes(room(1.0), format="FLAC")))
        is_done(page)
        assert download(page)[0] == "talk-enhanced.flac"


def test_a_transcript_can_be_copied_and_saved_also_after_a_reload(visit, whisper):
    page = visit(whisper.url, permissions=["clipboard-read", "clipboard-write"])
    press(page, "Try the sample")
    press(page, "Make a transcript")
    for side in "before", "after":
        expect(page.locator(f"#{side}-words")).to_have_text(re.compile(r"(\S+ ){6}"))
    photograph(page, "transcripts")
    page.reload()
    press(page, "Make a transcript")
    press(page, "Copy")
    status(page).to_have_text("Copied.")
    words = page.locator("#after-words").inner_text()
    assert page.evaluate("navigator.clipboard.readText()") == words
    assert (
        saved(page, page.get_by_role("button", name="Save as text"))[1].read_text() == f"{words}\n"
    )
    name, path = saved(page, page.get_by_role("button", name="SRT"))
    assert name == "sample-enhanced.srt"
    assert re.match(r"1\n00:00:0\d,\d{3} --> 00:00:0\d,\d{3}\n\w", path.read_text())


def test_a_recognisers_refusal_is_an_error_with_a_button_to_try_again(visit):
    answers = [(200, {"text": "<b>at last</b>"})] * 2 + [
        (status, {"error": {"message": "Slow down"}}) for status in (401, 500, 429)
    ]
    with recogniser(lambda _: answers.pop()) as url, Server(asr_url=url, workers=1) as server:
        page = visit(server.url)
        choose(page, ("a.wav", wav_bytes(room(1.0))))
        press(page, "Make a transcript")
        for code in "429: Slow down", "500", "401":
            expect(page.get_by_role("alert")).to_contain_text(code)
            press(page, "Try the transcript again")
        expect(page.locator("#after-words")).to_have_text("<b>at last</b>")
        expect(page.get_by_role("button", name="SRT")).to_be_hidden()


def test_the_api_page_works_offline(visit, server):
    page = visit(f"{server.url}/docs")
    page.get_by_text("/v1/dereverb", exact=True).first.click()
    expect(page.get_by_text("ctf_length").first).to_be_visible()
    photograph(page, "docs")
