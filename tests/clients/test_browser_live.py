"""The microphone on the page, and `dereverb.js` on a page of another origin."""

import re

import pytest
import soundfile
from playwright.sync_api import expect

from tests.support.manual import examples
from tests.support.page import PHONE, download, is_done, more_settings, photograph, press, status
from tests.support.server import Server
from tests.support.sounds import RATE

LOUD = re.compile(r"^-[1-3]\d")


def test_the_live_microphone_with_a_key(visit):
    spy = """const get = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
    navigator.mediaDevices.getUserMedia = async (wish) => (window.media = await get(wish));"""
    with Server(api_keys="c2/j+mV0é==") as server:
        page = visit(server.url, spy)
        press(page, "Use the microphone")
        expect(page.get_by_role("alert")).to_contain_text("Could not connect")

        more_settings(page, API_key="c2/j+mV0é==")
        page.get_by_label("Save as").select_option("flac")
        page.get_by_role("button", name="Use the microphone").dblclick()
        status(page).to_contain_text("Live: smif-net, 2 channel(s)")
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
def test_live_captions(visit, whisper, settings):
    page = visit(whisper.url, **settings)
    press(page, "Use the microphone")
    expect(page.get_by_role("log")).to_have_text(re.compile(r"(\S+ ){4}"))
    photograph(page, f"live-{len(settings)}")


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


def test_one_channel_is_said(visit, server):
    mono = """const get = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
    navigator.mediaDevices.getUserMedia = () => get({ audio: { echoCancellation: true } });"""
    page = visit(server.url, mono)
    more_settings(page, Method="")
    press(page, "Use the microphone")
    expect(page.locator("#warnings")).to_contain_text("gives only one channel")
    status(page).to_contain_text("Live: smif-net, 1 channel")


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
