"""A real `dereverb serve` process on loopback, and a plain way to talk to it."""

import contextlib
import json
import math
import os
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families
from websockets.client import ClientProtocol
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect
from websockets.uri import parse_uri

BIN = Path(sys.executable).parent
DEREVERB = str(BIN / "dereverb")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition, seconds=200):
    """The limit only keeps a fault from hanging the tests. None may depend on it."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def answers(url):
    with contextlib.suppress(httpx.TransportError), _plain_http() as http:
        return http.get(url).status_code == 200
    return False


def _plain_http():
    return httpx.Client(timeout=120, verify=False, trust_env=False)  # Quick to make: no CA bundle.


class Server:
    """Keywords are settings, without their DEREVERB_ prefix."""

    def __init__(self, command=(DEREVERB,), port=None, env=(), cwd=None, **settings):
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._launch = [*command, "serve", "--port", str(self.port)]
        self._jobs = tempfile.TemporaryDirectory()
        self.jobs_dir = Path(settings.setdefault("jobs_dir", self._jobs.name))
        named = {f"DEREVERB_{name.upper()}": str(value) for name, value in settings.items()}
        self._env, self._cwd = {**os.environ, **dict(env), **named}, cwd
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.start()

    def start(self):
        # Linux shares the CPU between sessions first, so other tests cannot starve the
        # server's low-priority children.
        self.process = subprocess.Popen(
            self._launch, env=self._env, cwd=self._cwd, stderr=self._log, start_new_session=True
        )
        wait_until(lambda: self.process.poll() is not None or answers(f"{self.url}/readyz"), 200)
        assert self.process.poll() is None, self.log

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        family = self.family()
        self.process.kill()
        self.process.wait()
        wait_until(lambda: not any(map(is_running, family)))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.kill()
        self._log.close()
        self._jobs.cleanup()

    @property
    def log(self):
        self._log.seek(0)
        return self._log.read()

    def family(self):
        parent = psutil.Process(self.process.pid)
        return [parent, *parent.children(recursive=True)]

    def workers(self):
        """They alone of the children hold the listening socket."""
        return self._children(
            lambda each: any(c.status == "LISTEN" for c in each.net_connections())
        )

    def file_processes(self):
        """Each leads a process group, as Whisper's does too."""
        return self._children(lambda each: os.getpgid(each.pid) == each.pid)

    def busy_file_processes(self):
        """Those that hold a recording and its output."""

        def files_of(pid, below=math.inf):
            links = [
                fd.readlink() for fd in Path(f"/proc/{pid}/fd").iterdir() if int(fd.name) < below
            ]
            return {link for link in links if link.is_absolute() and link.parts[1] != "dev"}

        inherited, candidates = files_of(self.process.pid, 3), self.file_processes()
        return self._children(
            lambda each: each in candidates and len(files_of(each.pid) - inherited) > 1
        )

    def job_runner(self):
        def find():
            others = {*self.workers(), *self.file_processes()}
            return self._children(lambda each: each not in others and is_running(each))

        return wait_until(find)[0]

    def _children(self, condition):
        found = []
        for child in self.family()[1:]:
            with contextlib.suppress(psutil.Error, OSError):  # It has just ended.
                found += [child] if condition(child) else []
        return found

    def cpu_seconds(self):
        """With that of the children that have ended."""
        return sum(sum(process.cpu_times()[:4]) for process in self.family())

    def request(self, method, path, **keywords):
        with _plain_http() as http:
            return http.request(method, self.url + path, **keywords)

    def upload(self, content=None, files=None, headers=None, **query):
        keywords = {"content": content, "files": files, "headers": headers, "params": query}
        return self.request("POST", "/v1/dereverb", **keywords)

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.request("GET", "/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        (value,) = [s.value for s in samples if (s.name, s.labels) == (f"dereverb_{name}", labels)]
        return value

    def stream_url(self, **query):
        query = {"sample_rate": 16000, "channels": 4} | query
        given = {name: value for name, value in query.items() if value is not None}
        return f"ws://127.0.0.1:{self.port}/v1/stream?{urlencode(given)}"

    def connect(self, via=(), **query):
        """`via` holds keywords for the websocket client."""
        return connect(self.stream_url(**query), **{"max_queue": None, "proxy": None, **dict(via)})

    def stream(self, messages, **query):
        with self.connect(**query) as socket:
            with contextlib.suppress(ConnectionClosed):
                for message in [*messages, CLOSE]:
                    socket.send(message)
            return read_to_end(socket)


@contextlib.contextmanager
def begin_upload(server, length, sent=b"", query="method=wpe&wpe_taps=64", route="/v1/dereverb"):
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as connection:
        head = f"POST {route}?{query} HTTP/1.1\r\nHost: x\r\nContent-Length: {length}\r\n\r\n"
        connection.sendall(head.encode() + sent)
        yield connection


@contextlib.contextmanager
def handshaken(server, **query):
    """A plain socket with a stream open on it, and the protocol that frames its messages."""
    protocol = ClientProtocol(parse_uri(server.stream_url(**query)))
    protocol.send_request(protocol.connect())
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as connection:
        connection.sendall(b"".join(protocol.data_to_send()))
        while not protocol.events_received():
            protocol.receive_data(connection.recv(4096))
        yield connection, protocol


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def control(kind, **fields):
    return json.dumps({"type": kind, **fields})


CLOSE = control("CloseStream")


@dataclass
class Replies:
    audio: bytes
    events: list
    close_code: int | None

    @property
    def kinds(self):
        return [event.get("code", event["type"]) for event in self.events]


def read_to_end(socket, until=None):
    """Up to the close, or to the first message of type `until`."""
    audio, events = bytearray(), []
    with contextlib.suppress(ConnectionClosed):
        while not (events and events[-1]["type"] == until):
            message = socket.recv(60)
            if isinstance(message, bytes):
                audio += message
            else:
                events.append(json.loads(message))
    return Replies(bytes(audio), events, socket.close_code)


def run(*arguments, **keywords):
    """The `dereverb` command."""
    command = [DEREVERB, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, timeout=200, **keywords)
    result.stderr = result.stderr.decode()
    assert "Traceback" not in result.stderr, result.stderr
    return result
