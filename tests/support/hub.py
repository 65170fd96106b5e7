"""A model hub on loopback, which serves one folder under any name."""

import contextlib
import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

COMMIT = "0" * 40


@contextlib.contextmanager
def mock_hub(folder):
    """Gives its URL, and the list of the paths that are asked for."""
    files, requests = {path.name: path for path in folder.iterdir() if path.is_file()}, []

    def describe(path):
        if "/tree/" not in path:
            return {"id": "model", "sha": COMMIT, "siblings": [{"rfilename": n} for n in files]}
        return [
            {"type": "file", "path": name, "size": file.stat().st_size, "oid": tag(name)}
            for name, file in files.items()
        ]

    def tag(name):
        return hashlib.sha1(name.encode()).hexdigest()

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            requests.append(path := self.path.partition("?")[0])
            name = path.rpartition("/")[2]
            is_file = "/resolve/" in path
            body = files[name].read_bytes() if is_file else json.dumps(describe(path)).encode()
            self.send_response(200)
            self.send_header("X-Repo-Commit", COMMIT)
            self.send_header("ETag", f'"{tag(name)}"')
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()
