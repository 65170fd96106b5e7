import pytest
import soundfile

from tests.support.sounds import RATE, sample_speech


@pytest.fixture
def visit(program, tmp_path):
    """Opens a page, with two channels of the sample as the microphone."""
    from playwright.sync_api import sync_playwright

    from tests.support.page import TIMEOUT

    soundfile.write(tmp_path / "microphone.wav", sample_speech()[:, [0, 2]], RATE)
    flags = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]
    flags += [f"--use-file-for-fake-audio-capture={tmp_path}/microphone.wav", "--disable-quic"]
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=flags)

        def open_page(url, script="", **settings):
            page = browser.new_context(
                **{"viewport": {"width": 1280, "height": 800}, **settings}
            ).new_page()
            page.set_default_timeout(TIMEOUT)
            page.on("pageerror", lambda error: faults.append(error))
            own = ("blob:", "data:", "http://127.0.0.1:")
            page.on("request", lambda each: each.url.startswith(own) or faults.append(each.url))
            page.add_init_script(script)
            page.goto(url)
            return page

        yield open_page
        browser.close()
    assert faults == []
