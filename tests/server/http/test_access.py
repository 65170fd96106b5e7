import json
import socket

import pytest
from websockets.exceptions import InvalidStatus

from tests.support.audio.sounds import room, wav_bytes
from tests.support.server import Server, run, wait_until

WAV = wav_bytes(room(0.2))
KEY = {"Authorization": "Bearer second-secret"}


@pytest.fixture(scope="module")
def locked():
    with Server(
        api_keys="first-secret, second-secret", allowed_origins="https://friend.example"
    ) as running:
        yield running


def handshake(server, **via):
    try:
        with server.connect(via) as connection:
            return json.loads(connection.recv())["type"], connection.subprotocol
    except InvalidStatus as refusal:
        return refusal.response.status_code, json.loads(refusal.response.body)["code"]


def test_it_listens_on_loopback(server):
    sockets = server.family()[0].net_connections()
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize(
    "offered", ["", "Bearer", "Bearer first", "Basic first-secret", "Bearer é"]
)
def test_wrong_keys(locked, offered):
    reply = locked.upload(WAV, headers={"Authorization": offered.encode()})
    assert reply.status_code == 401
    assert reply.headers["www-authenticate"] == "Bearer"


def test_right_keys(locked):
    assert locked.upload(WAV, headers=KEY).status_code == 200
    assert locked.upload(WAV, headers={"Authorization": "Token first-secret"}).status_code == 200
    assert handshake(locked) == (401, "unauthorized")
    assert handshake(locked, subprotocols=["token", "wrong"]) == (401, "unauthorized")
    assert handshake(locked, additional_headers=KEY) == ("Ready", None)
    assert handshake(locked, subprotocols=["token", "first-secret"]) == ("Ready", "token")


@pytest.mark.parametrize("route", ["/v1/dereverb", "/v1/audio/transcriptions"])
def test_the_key_is_checked_before_the_body_is_read(locked, route):
    with socket.create_connection(("127.0.0.1", locked.port), timeout=10) as connection:
        connection.sendall(
            f"POST {route} HTTP/1.1\r\nHost: x\r\nContent-Length: 999999\r\n\r\n".encode()
        )
        assert connection.recv(99).startswith(b"HTTP/1.1 401")


def test_other_origins_are_refused(server):
    for origin in "https://stranger.example", "null", f"http://127.0.0.1:{server.port + 1}":
        assert server.upload(WAV, headers={"Origin": origin}).status_code == 403
        assert handshake(server, origin=origin) == (403, "origin_not_allowed")
    assert handshake(server, origin=server.url) == ("Ready", None)


def test_a_name_rebound_to_loopback_is_refused(server):
    headers = {"Origin": "http://stranger.example", "Host": "stranger.example"}
    assert server.upload(WAV, headers=headers).status_code == 403


def test_an_allowed_origin_gets_cors(locked):
    origin = {"Origin": "https://friend.example"}
    asks = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization",
    }
    assert locked.request("OPTIONS", "/v1/dereverb", headers=origin | asks).status_code == 200
    reply = locked.upload(WAV, headers=origin | KEY)
    assert reply.headers["access-control-allow-origin"] == origin["Origin"]
    assert "X-Dereverb-Warnings" in reply.headers["access-control-expose-headers"]


def test_logs_are_json_with_ids_and_without_secrets(locked):
    locked.upload(WAV, headers=KEY, key="first-secret")
    locked.request("GET", "/first-secret")
    locked.stream(["first-secret"], via={"subprotocols": ["token", "first-secret"]})
    assert (
        locked.upload(WAV, headers=KEY | {"X-Request-Id": 'a"b'}).headers["x-request-id"] != 'a"b'
    )
    assert (
        locked.upload(WAV, headers=KEY | {"X-Request-Id": "mine"}).headers["x-request-id"] == "mine"
    )
    wait_until(lambda: '"mine"' in locked.log)
    lines = [json.loads(line) for line in locked.log.splitlines()]
    assert [line["status"] for line in lines if line.get("request_id") == "mine"] == [200]
    assert "secret" not in locked.log
    assert "RIFF" not in locked.log


@pytest.mark.parametrize(
    ("name", "value"),
    [("MAX_STREAMS", "many"), ("API_KEYS", " , "), ("ASR_KEY", "a\nb"), ("WORKERS", "0")],
)
def test_a_bad_setting_is_named(monkeypatch, name, value):
    monkeypatch.setenv(f"DEREVERB_{name}", value)
    result = run("serve", "--port", 0)
    assert result.returncode == 2
    assert f"DEREVERB_{name} is not valid" in result.stderr
    assert result.stderr.count("is not valid") == 1


def test_a_port_in_use_is_named(server):
    assert "Choose another --host or --port" in run("serve", "--port", server.port).stderr
