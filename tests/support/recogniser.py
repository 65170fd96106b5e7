"""A stand-in for another server's recogniser, on loopback."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextlib.contextmanager
def recogniser(answer):
    """`answer` is given a request's body, and gives the status and the JSON. Yields the URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self._reply(*answer(self.rfile.read(int(self.headers["Content-Length"]))))

        def do_GET(self):
            self._reply(200, {"data": [{"id": "whisper-1"}]})

        def _reply(self, status, document):
            body = json.dumps(document).encode()
            with contextlib.suppress(OSError):
                self.send_response(status)
                self.send_header("Content-Length", str(len(body)))
                self.send_header("Content-Type", "application/json")
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
