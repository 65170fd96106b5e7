"""The page, as someone with a recording uses it."""

import re

import numpy as np
import pytest
import soundfile
import soxr
from playwright.sync_api import expect

import dereverb
from tests.support.audio.media import media, pictures, sound
from tests.support.audio.sounds import (
    RATE,
    SAMPLE,
    files_in,
    lufs,
    room,
    sample_speech,
    to_int16,
    wav_bytes,
)
from tests.support.jobs import NO_JOBS
from tests.support.page import (
    PHONE,
    choose,
    download,
    is_done,
    more_settings,
    photograph,
    press,
)
from tests.support.server import Server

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
    report = dereverb.enhance_file(SAMPLE, tmp_path / "out.wav")
    assert download(page)[1].read_bytes() == (tmp_path / "out.wav").read_bytes()
    expect(page.locator("#removed-figure")).to_have_text(f"{report.removed_db:.1f} dB")

    press(page, "Use studio")
    is_done(page, "studio")
    photograph(page, "studio")
    page.get_by_label("Loudness").select_option("-16")
    more_settings(page, Microphones="2, 0", Strength="0.6")
    expect(page.locator("#stale")).to_contain_text("not made with the settings")
    press(page, "Apply them")
    is_done(page, "studio")
    expect(page.locator("#report")).to_contain_text(re.compile(r"→ −1[56]\.\d LUFS"))
    expect(page.locator("#jobs li")).to_contain_text(
        [
            re.compile("version 3.*−16 LUFS, strength 60%, microphones 2, 0"),
            "version 2",
            "WAV. Made",
        ]
    )
    name, path = download(page)
    expected = dereverb.enhance(
        sample_speech(), RATE, method="studio", loudness=-16, strength=0.6, mics="2,0"
    )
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
    page.get_by_label("Even out").check()
    page.get_by_label("Loudness").select_option("-16")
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
    spy = """const play = Audio.prototype.play, source = MediaElementAudioSourceNode.prototype;
    Audio.prototype.play = function () { window.heard = this; return play.call(this); };
    const { connect } = source;
    source.connect = function (to) { window.volume = to.gain; return connect.call(this, to); };
    navigator.audioSession = { type: "auto" };"""
    page = visit(server.url, spy)
    more_settings(page, Method="wpe")
    page.get_by_label("Keep music").uncheck()
    page.get_by_label("Loudness").select_option("-23")
    choose(page, ("lecture.wav", wav_bytes(np.resize(SPEECH[::2] / 8, 910 * 8000), 8000)))
    press(page, "Play")
    expect(page.locator("#clock")).to_have_text(re.compile(r"0:0[1-9] / 15:10"))
    after = page.evaluate("volume.value")
    page.get_by_role("radio", name="Before").check()
    assert page.evaluate("heard.currentTime") >= 1
    assert 20 * np.log10(after / page.evaluate("volume.value")) == pytest.approx(
        lufs(SPEECH[::2] / 8, 8000) + 23, abs=0.5
    )
    assert page.evaluate("navigator.audioSession.type") == "playback"
    page.get_by_label("Position").fill("909.5")
    expect(page.locator("#clock")).to_have_text("15:10 / 15:10")
    page.get_by_role("button", name="Play", exact=True).click()
    expect(page.locator("#clock")).to_have_text(re.compile(r"0:0[1-9] / 15:10"))


@pytest.mark.parametrize("settings", [{}, PHONE], ids=["desktop", "phone"])
def test_a_removed_span_is_on_the_timeline_and_one_click_keeps_it(visit, server, settings):
    applause = np.random.default_rng(0).normal(0, SPEECH.std(), 6 * RATE)
    page = visit(server.url, **settings)
    page.get_by_label("Keep music").uncheck()
    choose(page, ("talk.wav", wav_bytes(np.concatenate([applause, np.zeros(RATE), SPEECH]))))
    expect(page.locator("#timeline .removed")).to_be_visible()
    expect(page.locator("#warnings")).to_contain_text("tick “Keep music and applause”")
    photograph(page, f"removed-{len(settings)}")
    page.get_by_label("Save as").select_option("flac")
    page.get_by_label("Even out").check()
    press(page, "Keep 0:00 to 0:0")
    expect(page.locator("#timeline .bypassed")).to_be_visible()
    expect(page.locator("#timeline .removed")).to_have_count(0)
    name, path = download(page)
    assert name == "talk-enhanced.flac"
    assert lufs(soundfile.read(path)[0][: 5 * RATE]) > -27

    choose(page, ("next.wav", wav_bytes(SPEECH[:RATE])))
    expect(page.locator("#title")).to_have_text("next.wav")
    is_done(page, "studio")
    assert download(page)[0] == "next-enhanced.wav"
    expect(page.locator("#timeline")).to_be_hidden()
    expect(page.get_by_label("Even out")).to_be_checked()


def test_a_span_is_added_on_the_picture_or_by_keyboard_and_taken_away(visit, server):
    page = visit(server.url)
    choose(page, ("talk.wav", wav_bytes(SPEECH[: 4 * RATE])))
    is_done(page, "studio")
    box = page.locator("#after-figure").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50)
    page.mouse.up()
    for position, label in ("3", "Start a span here"), ("3.5", "End the span here"):
        page.get_by_label("Position").fill(position)
        page.get_by_role("button", name=label).press("Enter")
    expect(page.locator("#timeline .marked")).to_have_count(2)
    photograph(page, "marked")
    press(page, "Apply them")
    expect(page.locator("#timeline .bypassed")).to_have_count(2)
    kept = slice(RATE + 200, 2 * RATE - 200)
    assert soundfile.read(download(page)[1])[0][kept] == pytest.approx(SPEECH[kept], abs=1e-4)
    page.locator("#timeline b").first.click()
    expect(page.locator("#timeline .bypassed")).to_have_count(1)
    expect(page.locator("#spans")).to_contain_text("0:03 to 0:04 was kept")


def test_music_is_kept_and_shown_with_nothing_set(visit, server, audio):
    page = visit(server.url)
    tune = soundfile.read(files_in(audio / "training/music", "*")[0], always_2d=True)
    tune = soxr.resample(tune[0][10 * tune[1] : 16 * tune[1], 0], tune[1], RATE)
    episode = np.concatenate([SPEECH, tune * SPEECH.std() / tune.std(), SPEECH])
    choose(page, ("episode.wav", wav_bytes(episode)))
    is_done(page, "studio")
    expect(page.locator("#timeline .bypassed")).to_have_count(1)


def test_stereo_says_that_it_became_mono_and_can_be_kept(visit, server):
    page = visit(server.url)
    choose(page, ("stereo.wav", wav_bytes(room(1.0, 2))))
    expect(page.locator("#offers")).to_contain_text("two channels were made into one")
    press(page, "Keep both")
    expect(page.locator("#offers")).not_to_contain_text("two channels")
    assert soundfile.info(download(page)[1]).channels == 2


def test_a_folder_or_a_file_that_has_gone_is_not_blamed_on_the_server(visit, server, tmp_path):
    page = visit(server.url)
    box = page.locator("#drop").bounding_box()
    data = {"items": [], "files": [str(tmp_path)], "dragOperationsMask": 1}
    browser = page.context.new_cdp_session(page)
    for kind in "dragEnter", "dragOver", "drop":
        event = {"type": kind, "x": box["x"] + 500, "y": box["y"] + 50, "data": data}
        browser.send("Input.dispatchDragEvent", event)
    expect(page.get_by_role("alert")).to_contain_text("cannot be read. It is a folder")

    (tmp_path / "talk.wav").write_bytes(wav_bytes(room(1.0)))
    page.set_input_files("#file", tmp_path / "talk.wav")
    is_done(page)
    expect(page.get_by_role("alert")).to_have_count(0)
    (tmp_path / "talk.wav").unlink()
    press(page, "Enhance again")
    expect(page.get_by_role("alert")).to_contain_text("talk.wav cannot be read")


def test_a_dropped_files_name_stays_text_and_warnings_show_on_a_phone(visit, server):
    page = visit(server.url, **PHONE)
    name = "<img src=x onerror=alert(1)>" + "long" * 12 + ".wav"
    data = list(wav_bytes(room(1.0) * [1, 1, 0, 1])[:-80])
    make = "([name, data]) => { const d = new DataTransfer(); "
    make += "d.items.add(new File([new Uint8Array(data)], name)); return d; }"
    page.dispatch_event("#drop", "drop", {"dataTransfer": page.evaluate_handle(make, [name, data])})
    expect(page.locator("#warnings li")).to_contain_text(["Microphone 2 was silent", name])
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
    page.get_by_label("Microphones").fill("")
    expect(page.locator("#error")).to_be_hidden()


def test_errors_and_files_that_a_browser_cannot_decode(visit, server):
    page = visit(server.url)
    choose(page, ("notes.txt", b"no sound"))
    expect(page.get_by_role("alert")).to_contain_text("notes.txt is not audio")
    choose(page, *((f"{m}.sph", wav_bytes(room()[:, m], format="NIST")) for m in range(4)))
    expect(page.locator("#warnings")).to_contain_text("cannot preview")
    expect(page.get_by_role("radio", name="Before")).to_be_disabled()
    assert soundfile.info(download(page)[1]).frames == 3 * RATE


def test_a_server_without_jobs_takes_one_request(visit):
    with Server(workers=1, **NO_JOBS) as server:
        page = visit(server.url)
        choose(page, ("talk.flac", wav_bytes(room(1.0), format="FLAC")))
        is_done(page)
        assert download(page)[0] == "talk-enhanced.flac"


def test_the_api_page_works_offline(visit, server):
    page = visit(f"{server.url}/docs")
    page.get_by_text("/v1/dereverb", exact=True).first.click()
    expect(page.get_by_text("ctf_length").first).to_be_visible()
    photograph(page, "docs")
