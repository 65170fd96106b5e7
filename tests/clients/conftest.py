import pytest
import soundfile

from tests.support.audio.sounds import RATE, sample_speech


@pytest.fixture(scope="module")
def browser(program, tmp_path_factory):
    """Runs Chromium, with two channels of the sample as its microphone.

    It lasts only for a module, because Playwright keeps an event loop running in this thread.
    """
    from playwright.sync_api import sync_playwright

    microphone = tmp_path_factory.mktemp("browser") / "microphone.wav"
    soundfile.write(microphone, sample_speech()[:, [0, 2]], RATE)
    flags = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]
    flags += [f"--use-file-for-fake-audio-capture={microphone}", "--disable-quic"]
    # Emulating a GPU would take much of the CPU.
    flags += ["--disable-gpu", "--disable-software-rasterizer"]
    # So would the pages of Chromium's own controls, which it loads for every window.
    flags += ["--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,PreloadTopChromeWebUI"]
    with sync_playwright() as playwright:
        running = playwright.chromium.launch(executable_path=program("chromium"), args=flags)
        yield running
        running.close()


@pytest.fixture
def visit(browser):
    """Opens a page in a profile of its own."""
    from tests.support.page import TIMEOUT

    faults = []

    def open_page(url, script="", **settings):
        context = browser.new_context(**{"viewport": {"width": 1280, "height": 800}, **settings})
        page = context.new_page()
        page.set_default_timeout(TIMEOUT)
        page.on("pageerror", lambda error: faults.append(error))
        own = ("blob:", "data:", "http://127.0.0.1:")
        page.on("request", lambda each: each.url.startswith(own) or faults.append(each.url))
        page.add_init_script(script)
        page.goto(url)
        return page

    yield open_page
    for context in browser.contexts:
        context.close()
    assert faults == []
