import os
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect, sync_playwright

import dereverb
from tests.support.jobs import LONG, SLEEPY, WITHOUT_JOBS
from tests.support.manual import examples
from tests.support.media import media, pictures
from tests.support.server import Server, wait_until
from tests.support.sounds import RATE, SAMPLE, read_bytes, room, to_int16, wav_bytes

expect.set_options(timeout=60_000)


@pytest.fixture
def visit(program, tmp_path):
    """Opens a page, with two channels of the sample as the microphone."""
    soundfile.write(tmp_path / "microphone.wav", soundfile.read(SAMPLE)[0][:, [0, 2]], RATE)
    flags = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]
    flags += [f"--use-file-for-fake-audio-capture={tmp_path}/microphone.wav", "--disable-quic"]
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=flags)

        def open_page(url, script="", **settings):
            page = browser.new_page(**{"viewport": {"width": 1240, "height": 780}, **settings})
            page.on("pageerror", lambda error: faults.append(error))
            own = ("blob:", "data:", "http://127.0.0.1:")
            page.on("request", lambda each: each.url.startswith(own) or faults.append(each.url))
            page.add_init_script(script)
            page.goto(url)
            return page

        yield open_page
        browser.close()
    assert faults == []


def photograph(page, name):
    if folder := os.environ.get("DEREVERB_TEST_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def download(page):
    with page.expect_download() as started:
        page.get_by_role("link", name="Download").click()
    return started.value.suggested_filename, soundfile.read(started.value.path(), dtype="int16")


def choose(page, *files):
    page.set_input_files(
        "#file", [{"name": n, "mimeType": "audio/wav", "buffer": b} for n, b in files]
    )


def test_the_sample_from_start_to_download(visit, server):
    page = visit(server.url)
    photograph(page, "empty")
    page.get_by_role("button", name="Try the sample").click()
    expect(page.get_by_role("status")).to_have_text("Enhanced with studio.")
    photograph(page, "sample")
    drawn = page.locator("canvas").evaluate_all("all => all.map(each => each.toDataURL())")
    assert len(set(drawn)) == 2
    assert min(map(len, drawn)) > 50_000

    page.get_by_label("Microphones").fill("2, 0")
    page.get_by_label("steady noise").check()
    page.get_by_role("slider", name="Strength").fill("0.6")
    with page.expect_response(re.compile("/v1/dereverb")):
        page.get_by_role("button", name="Enhance again").click()
    name, (enhanced, rate) = download(page)
    options = {"method": "studio", "strength": 0.6, "mics": "2,0", "denoise": True}
    expected = to_int16(dereverb.enhance(soundfile.read(SAMPLE)[0], rate, **options))
    assert (name, np.array_equal(enhanced, expected)) == ("sample-enhanced.wav", True)


# Notes when each sound starts, and how loud it is after its gain.
SPY = """
window.voices = [];
const source = AudioBufferSourceNode.prototype, { connect, start } = source;
source.connect = function (to) { this.to = to; return connect.call(this, to); };
source.start = function (...when) {
  const x = this.buffer.getChannelData(0);
  const rms = Math.sqrt(x.reduce((sum, value) => sum + value * value, 0) / x.length);
  voices.push({ when, level: () => rms * this.to.gain.value });
  start.apply(this, when);
};
"""


def test_before_and_after_by_keyboard_at_one_position_and_loudness(visit, server):
    page = visit(server.url, SPY)
    for _ in range(3):
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Play")).to_be_focused()
    page.keyboard.press("Space")
    expect(page.locator("#clock")).to_have_text(re.compile(r"^0:0[1-7]"))
    silent, after = page.evaluate("voices.map(voice => voice.level())")
    page.keyboard.press("b")
    expect(page.get_by_role("radio", name="Before")).to_be_checked()
    page.wait_for_timeout(500)
    before, faded = page.evaluate("voices.map(voice => voice.level())")
    assert max(silent, faded) < 0.01 * after
    assert 20 * np.log10(before / after) == pytest.approx(0, abs=1)
    first, second = page.evaluate("voices.map(voice => voice.when)")
    assert first == second


def test_a_dropped_files_name_stays_text_and_warnings_show_on_a_phone(visit, server):
    page = visit(server.url, viewport={"width": 360, "height": 740}, is_mobile=True)
    name = "<img src=x onerror=alert(1)>" + "long" * 12 + ".wav"
    data = list(wav_bytes(room(1.0) * [1, 1, 0, 1])[:-80])
    make = "([name, data]) => { const d = new DataTransfer(); "
    make += "d.items.add(new File([new Uint8Array(data)], name)); return d; }"
    page.dispatch_event("#drop", "drop", {"dataTransfer": page.evaluate_handle(make, [name, data])})
    expect(page.locator("#warnings li")).to_contain_text(["Channel 2 is dead", name])
    expect(page.locator("#title")).to_have_text(name)
    assert page.locator("main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    photograph(page, "phone")


def test_errors_and_files_that_a_browser_cannot_decode(visit, server):
    page = visit(server.url)
    choose(page, ("notes.txt", b"no sound"))
    expect(page.get_by_role("alert")).to_contain_text("notes.txt is not audio")
    choose(page, *((f"{m}.sph", wav_bytes(room()[:, m], format="NIST")) for m in range(4)))
    expect(page.locator("#warnings")).to_contain_text("cannot preview")
    assert len(download(page)[1][0]) == 3 * RATE


def test_the_live_microphone_with_a_key(visit):
    spy = """const get = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
    navigator.mediaDevices.getUserMedia = async (wish) => (window.media = await get(wish));"""
    with Server(api_keys="c2/j+mV0é==") as server:
        page = visit(server.url, spy)
        page.get_by_role("button", name="Try the sample").click()
        expect(page.get_by_label("API key")).to_be_focused()
        page.get_by_role("button", name="Use the microphone").click()
        expect(page.get_by_role("alert")).to_contain_text("Could not connect")

        page.get_by_label("API key").fill("c2/j+mV0é==")
        page.get_by_role("button", name="Use the microphone").click()
        expect(page.get_by_role("status")).to_contain_text("Live: smif-net, 2 channel(s)")
        page.get_by_label("Listen (wear").check()
        settings = page.evaluate("media.getAudioTracks()[0].getSettings()")
        assert not any(
            settings[n] for n in ("echoCancellation", "noiseSuppression", "autoGainControl")
        )
        page.wait_for_timeout(3000)
        expect(page.get_by_label("Enhanced")).to_have_attribute("value", re.compile(r"^-[1-4]\d"))
        photograph(page, "live")
        page.get_by_role("button", name="Stop").click()
        _, (enhanced, rate) = download(page)
        assert len(enhanced) > rate
        assert enhanced.std() > 100
        assert page.locator("#warnings li").count() == 0
        assert page.evaluate("media.active") is False
        page.get_by_role("button", name="Try the sample").click()
        expect(page.get_by_role("status")).to_contain_text("Enhanced with")


def test_a_video_comes_back_as_a_video(visit, server, tmp_path):
    (tmp_path / "in").write_bytes(media("mp4", "aac", [[(0, room()[:, 0])]], RATE, "libx264"))
    page = visit(server.url)
    page.get_by_label("Save as").select_option("mp4")
    choose(page, ("talk.mp4", (tmp_path / "in").read_bytes()))
    with page.expect_download() as started:
        page.get_by_role("link", name="Download").click()
    assert started.value.suggested_filename == "talk-enhanced.mp4"
    assert pictures(started.value.path()) == pictures(tmp_path / "in")


def test_the_transcript_before_and_after(visit, whisper):
    page = visit(whisper.url)
    page.get_by_role("button", name="Try the sample").click()
    page.get_by_role("button", name="what a recogniser hears").click()
    for side in "before", "after":
        expect(page.locator(f"#{side}-words")).to_have_text(re.compile(r"(\S+ ){6}"))
    photograph(page, "transcripts")


def test_one_channel_is_said(visit, server):
    mono = """const get = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
    navigator.mediaDevices.getUserMedia = () => get({ audio: { echoCancellation: true } });"""
    page = visit(server.url, mono)
    page.get_by_label("Method").select_option("")
    page.get_by_role("button", name="Use the microphone").click()
    expect(page.locator("#warnings")).to_contain_text("gives only one channel")
    expect(page.get_by_role("status")).to_contain_text("Live: wpe")


def test_the_api_page_works_offline(visit, server):
    page = visit(f"{server.url}/docs")
    page.get_by_text("/v1/dereverb", exact=True).first.click()
    expect(page.get_by_text("ctf_length").first).to_be_visible()
    photograph(page, "docs")


def test_the_documented_module_runs_on_a_page_of_another_origin(visit, server):
    (code,) = [example.code for example in examples() if example.language == "js"]
    with Server(allowed_origins=server.url) as other:
        page = visit(f"{server.url}/healthz")
        page.evaluate("() => { window.log = []; console.log = (...all) => log.push(all); }")
        page.add_script_tag(content=code.replace("http://localhost:8000", other.url), type="module")
        page.wait_for_function("log.some(line => line[0] === 'answered')")
        assert page.evaluate("log.at(-1)") == ["answered", RATE]


def test_a_long_file_shows_its_progress_survives_a_reload_and_can_be_cancelled(visit):
    with Server(SLEEPY, workers=1, api_keys="open/sesame") as server:
        page = visit(server.url)
        page.get_by_label("API key").fill("open/sesame")
        page.get_by_label("Method").select_option("smif")
        page.get_by_label("Keep the channels").check()
        page.get_by_label("Leave untouched").fill("0-1")
        under_way = "id => 0 < document.getElementById(id).value"
        for is_cancelled in True, False:
            choose(page, ("talk.wav", LONG))
            wait_until(lambda: server.metric("jobs_running"))
            expect(page.get_by_role("status")).to_have_text("Enhancing…")
            wait_until(lambda: page.evaluate(under_way, "progress"))
            if is_cancelled:
                photograph(page, "job")
                page.get_by_role("button", name="Cancel").click()
                expect(page.get_by_role("status")).to_have_text("Cancelled.")
                wait_until(
                    lambda: page.wait_for_timeout(20) or not any(server.jobs_dir.glob("jobs/*"))
                )
        page.reload()
        expect(page.get_by_role("status")).to_have_text("Enhanced with smif.")
        photograph(page, "reloaded")
        name, (enhanced, _) = download(page)
        expected = dereverb.enhance(read_bytes(LONG), RATE, keep_channels=True, bypass="0-1")
        assert (name, np.array_equal(enhanced, to_int16(expected))) == ("talk-enhanced.wav", True)
        assert server.metric("admitted_total", route="job") == 2


def test_a_long_file_goes_in_one_request_to_a_server_without_jobs(visit):
    with Server(WITHOUT_JOBS, workers=1) as server:
        page = visit(server.url)
        page.get_by_label("Method").select_option("smif")
        choose(page, ("talk.wav", LONG))
        expect(page.get_by_role("status")).to_have_text("Enhanced with smif.")
