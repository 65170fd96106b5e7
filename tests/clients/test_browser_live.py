"""The microphone on the page, and `dereverb.js` on a page of another origin."""

import re
import threading

import pytest
import soundfile
from playwright.sync_api import expect

from tests.support.audio.sounds import RATE
from tests.support.jobs import SHORT
from tests.support.manual import examples
from tests.support.page import (
    PHONE,
    choose,
    download,
    is_done,
    photograph,
    press,
    saved,
    status,
)
from tests.support.recogniser import recogniser
from tests.support.server import Server

LOUD = re.compile(r"^-[1-3]\d")


# Keeps the microphone's stream where a test can see it.
SPY = """const get = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
navigator.mediaDevices.getUserMedia = async (wish) => {
  await window.permission;
  return (window.media = await get(wish));
};"""


def go_live(visit, server, script="", **settings):
    page = visit(server.url, SPY + script, **settings)
    page.wait_for_load_state("networkidle")  # It has then asked for the recogniser.
    press(page, "Use the microphone")
    expect(page.get_by_label("Enhanced")).to_have_attribute("value", LOUD)
    return page


def test_the_live_microphone_with_a_key(visit):
    with Server(api_keys="c2/j+mV0é==") as server:
        page = visit(server.url, SPY)
        press(page, "Use the microphone")
        expect(page.get_by_role("alert")).to_contain_text("API key is missing or wrong")
        expect(page.get_by_label("API key")).to_be_focused()
        page.keyboard.type("c2/j+mV0é==")
        page.get_by_label("Save as").select_option("flac")
        page.get_by_role("button", name="Use the microphone").dblclick()
        status(page).to_contain_text("Live with smif.")
        expect(page.get_by_label("Remove voices")).to_be_disabled()
        page.get_by_label("Listen (wear").check()
        settings = page.evaluate("media.getAudioTracks()[0].getSettings()")
        assert not any(
            settings[n] for n in ("echoCancellation", "noiseSuppression", "autoGainControl")
        )
        expect(page.get_by_label("Enhanced")).to_have_attribute("value", LOUD)
        press(page, "Stop")
        is_done(page)
        name, path = download(page)
        assert name == "microphone-enhanced.flac"
        assert soundfile.read(path)[0].std() > 0.01
        assert page.evaluate("media.active") is False
        page.get_by_label("Save as").select_option("mp3")
        press(page, "Enhance again")
        is_done(page)
        assert download(page)[0] == "microphone-enhanced.mp3"


@pytest.mark.parametrize("settings", [{}, PHONE], ids=["desktop", "phone"])
def test_live_captions_are_in_view_and_stay_with_their_recording(visit, whisper, settings):
    page = go_live(visit, whisper, **settings)
    expect(page.get_by_role("log")).to_have_text(re.compile(r"(\S+ ){4}"))
    for control in page.get_by_role("button", name="Stop"), page.get_by_label("Enhanced"):
        expect(control).to_be_in_viewport(ratio=1)
    photograph(page, f"live-{len(settings)}")
    page.keyboard.press("Enter")  # Stop has the focus.
    is_done(page)
    expect(page.locator("#caption-note")).to_be_empty()
    words = page.get_by_role("log").inner_text().split()
    assert saved(page, page.get_by_text("Save the captions"))[1].read_text().split() == words
    choose(page, ("other.wav", SHORT))
    expect(page.locator("#captions")).to_be_hidden()
    page.reload()
    press(page, "Listen microphone.wav")
    assert page.get_by_role("log").inner_text().split() == words


def test_captions_can_be_scrolled_back_and_a_stop_waits_for_the_last_words(visit):
    may_answer = threading.Semaphore()

    def answer(_):
        may_answer.acquire(timeout=200)
        return 200, {"text": "word " * 600}

    only_finals = """const Socket = WebSocket;
    WebSocket = class extends Socket {
      constructor(url, ...rest) { url.searchParams.delete("interim_results"); super(url, ...rest); }
    };"""
    with recogniser(answer) as url, Server(asr_url=url, max_backlog_seconds=600) as server:
        page = go_live(visit, server, only_finals)
        expect(page.locator("#caption-final span")).to_have_count(1)
        box = page.locator("#caption-text")
        assert box.evaluate("box => box.scrollTop") > 0
        box.evaluate("box => (box.scrollTop = 0)")
        status(page).to_contain_text(re.compile(r"Recorded 0:(1|[2-5])\d"))
        press(page, "Stop")
        is_done(page)
        expect(page.locator("#caption-note")).to_have_text("Waiting for the last words…")
        may_answer.release(100)
        expect(page.locator("#caption-note")).to_be_empty()
        assert page.locator("#caption-final span").count() > 1
        assert box.evaluate("box => box.scrollTop") == 0


def test_captions_that_fail_do_not_spoil_the_recording(visit):
    with recogniser(lambda _: (500, {})) as url, Server(asr_url=url, workers=1) as server:
        page = go_live(visit, server)
        expect(page.locator("#caption-note")).to_contain_text("The captions have stopped")
        status(page).to_contain_text("Live with")
        press(page, "Stop")
        is_done(page)
        expect(page.get_by_role("alert")).to_have_count(0)


@pytest.mark.parametrize(
    ("mishap", "told"),
    [("kill", "was lost"), ("stop", "is restarting"), ("freeze", "stopped answering")],
)
def test_the_microphone_goes_off_with_the_server_and_the_recording_is_kept(visit, mishap, told):
    with Server(workers=1, drain_seconds=0) as server:
        page = go_live(visit, server)
        {"kill": server.kill, "stop": server.stop, "freeze": server.workers()[0].suspend}[mishap]()
        expect(page.get_by_role("alert")).to_contain_text(told)
        assert page.evaluate("media.active") is False
        assert soundfile.read(download(page)[1])[0].std() > 0.001
        for worker in server.workers() if mishap == "freeze" else ():
            worker.resume()


def test_an_unplugged_microphone_is_told(visit, server):
    page = go_live(visit, server)
    page.evaluate("media.getAudioTracks()[0].dispatchEvent(new Event('ended'))")
    expect(page.get_by_role("alert")).to_contain_text("unplugged")
    assert download(page)[0] == "microphone-enhanced.wav"


def test_stop_works_while_permission_is_being_asked(visit, server):
    asking = "Object.defineProperty(window, 'permission', { get: () => new Promise((allow) => (window.allow = allow)) });"  # noqa: E501
    page = visit(server.url, SPY + asking)
    press(page, "Use the microphone")
    page.wait_for_function("() => window.allow !== undefined")
    press(page, "Stop")
    status(page).to_have_text("Stopped before anything was recorded.")
    page.evaluate("allow()")
    page.wait_for_function("() => window.media?.active === false")


def test_the_limit_on_a_live_recording_is_plain(visit, server):
    page = visit(server.url)
    script = server.request("GET", "/static/actions/live.js").text
    shortened = script.replace("KEPT_SECONDS = 300", "KEPT_SECONDS = 1")
    page.route(
        "**/live.js", lambda each: each.fulfill(body=shortened, content_type="text/javascript")
    )
    page.reload()
    press(page, "Use the microphone")
    status(page).to_contain_text("no longer recording")
    press(page, "Stop")
    expect(page.locator("#warnings")).to_contain_text("Only the first five minutes")
    is_done(page)
    assert soundfile.info(download(page)[1]).duration == pytest.approx(1, abs=0.05)


def test_a_stop_keeps_the_recording_while_the_server_stalls(visit):
    with Server(workers=1) as server:
        page = visit(server.url)
        press(page, "Use the microphone")
        expect(page.get_by_label("Enhanced")).to_have_attribute("value", LOUD)
        (worker,) = server.workers()
        worker.suspend()
        try:
            press(page, "Stop")
            name, path = download(page)
        finally:
            worker.resume()
        assert name == "microphone-enhanced.wav"
        assert soundfile.read(path)[0].std() > 0.003


def test_one_channel_gets_the_network(visit, server):
    mono = """const get = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
    navigator.mediaDevices.getUserMedia = () => get({ audio: { echoCancellation: true } });"""
    page = visit(server.url, mono)
    press(page, "Use the microphone")
    status(page).to_contain_text("Live with smif-net")


def test_the_documented_module_runs_on_a_page_of_another_origin(visit, server):
    (code,) = [example.code for example in examples() if example.language == "js"]
    with Server(allowed_origins=server.url) as other:
        page = visit(f"{server.url}/healthz")
        page.evaluate("() => { window.log = []; console.log = (...all) => log.push(all); }")
        page.add_script_tag(content=code.replace("http://localhost:8000", other.url), type="module")
        page.wait_for_function("log.some(line => line[0] === 'answered')")
        assert page.evaluate("log.at(-1)") == ["answered", RATE]


def test_what_a_media_recorder_gives_works_on_both_websockets(visit, whisper):
    script = """async () => {
      const { openStream, openTranscription } = await import("/static/dereverb.js");
      const heard = { samples: 0, text: "", warnings: [] };
      const onWarning = ({ code }) => heard.warnings.push(code);
      const { promise: enough, resolve } = Promise.withResolvers();
      const stream = await openStream({
        sampleRate: 16000, channels: 1, encoding: "opus", onWarning,
        options: { method: "smif-net" },
        onAudio: ({ length }) => (heard.samples += length),
        onConfigured: ({ gain_db }) => (heard.gain = gain_db),
      });
      const listener = await openTranscription({
        onTranscript: ({ text, isFinal }) =>
          isFinal && (heard.text += text).length > 20 && resolve(),
      });
      const audio = { echoCancellation: false };
      const microphone = await navigator.mediaDevices.getUserMedia({ audio });
      const recorder = new MediaRecorder(microphone);
      recorder.ondataavailable = ({ data }) => (stream.send(data), listener.send(data));
      recorder.start(100);
      stream.configure({ gain_db: -3 });
      await enough;
      await new Promise((stopped) => ((recorder.onstop = stopped), recorder.stop()));
      const ends = await Promise.all([stream.close(), listener.close()]);
      return { ...heard, seconds: ends.map(({ duration }) => duration) };
    }"""
    heard = visit(whisper.url).evaluate(script)
    assert heard["seconds"] == pytest.approx([heard["samples"] / RATE] * 2)
    assert heard["gain"] == -3
    assert heard["warnings"] == []


def test_enhance_files_still_deletes_its_job_at_the_end(visit):
    script = """async () => {
      const { enhanceFiles } = await import("/static/dereverb.js");
      const file = new File([await (await fetch("/static/sample.wav")).blob()], "a.wav");
      let id;
      const onJob = (given) => (id = given);
      const { audio, method } = await enhanceFiles([file], { asJob: true, onJob });
      return [audio.size > 100_000, method, (await fetch(`/v1/jobs/${id}`)).status];
    }"""
    with Server(workers=1) as server:
        assert visit(server.url).evaluate(script) == [True, "smif", 404]


def test_the_module_still_exports_what_was_released(visit, server):
    script = """async () => {
      const module = await import("/static/dereverb.js");
      const stream = await module.openStream({ sampleRate: 16000, channels: 1 });
      await stream.close();
      return [Object.keys(module), Object.keys(stream)];
    }"""
    exports, members = visit(server.url).evaluate(script)
    released = """DereverbError createJob deleteJob enhanceFiles fetchResult followJob getJob
        hasJobs isOutage listModels openStream openTranscription transcribeFiles"""
    assert set(released.split()) - set(exports) == set()
    assert {"close", "closed", "finalize", "ready", "reset", "send"} - set(members) == set()
