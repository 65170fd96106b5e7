"""Builds docker/Dockerfile without Docker or a registry, runs the image, and streams through it.

Run as root on Debian, with buildah and debootstrap: `python -m scripts.check_image`.
With qemu-user-static it also starts the image on an emulated older processor.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import dereverb
from tests.support.audio.sounds import ROOT, SAMPLE, agreement_db
from tests.support.jobs import finished, submit
from tests.support.server import BIN, Server, read_to_end

BASE = "dereverb-base"
IMAGE = "dereverb-checked"
BUILDAH = os.environ | {"STORAGE_DRIVER": "vfs", "BUILDAH_ISOLATION": "chroot"}
# This script sets up what a container engine would: a read-only root, two volumes, and a quota of
# 1.5 cores.
ENTER = """
mount --bind "$0" "$0" && mount -o remount,bind,ro "$0"
mount --rbind /dev "$0/dev" && mount -t proc proc "$0/proc"
mount -t tmpfs tmpfs "$0/tmp" && mount -t tmpfs tmpfs "$0/sys"
jobs="$0/var/lib/dereverb" && mount -t tmpfs -o "$(stat -c uid=%u,mode=%a "$jobs")" tmpfs "$jobs"
mkdir -p "$0/sys/fs/cgroup" && echo "150000 100000" >"$0/sys/fs/cgroup/cpu.max"
exec chroot "$@"
"""


def output(*command: object) -> str:
    """Runs a command with buildah's settings in its environment, and returns what it prints."""
    return subprocess.check_output(list(map(str, command)), env=BUILDAH, text=True).strip()


def make_base() -> None:
    """Builds a Debian base image with Python from this machine's mirror, unless one exists."""
    found = subprocess.run(["buildah", "inspect", BASE], env=BUILDAH, capture_output=True)
    if found.returncode == 0:
        return
    suite = output("sh", "-c", ". /etc/os-release && echo $VERSION_CODENAME")
    mirror = output("apt-get", "indextargets", "--format", "$(REPO_URI)", f"Release: {suite}")
    container = output("buildah", "from", "scratch")
    root = output("buildah", "mount", container)
    packages = "--include=python3,python3-venv"
    output("debootstrap", "--variant=minbase", packages, suite, root, mirror.split()[0])
    output("buildah", "commit", "--quiet", "--rm", container, BASE)


def build() -> None:
    """Builds the Dockerfile on the local base image."""
    with tempfile.NamedTemporaryFile("w") as pip_settings:
        # The build reaches the package index as this machine does. These settings are only mounted,
        # so they do not stay in the image.
        pip_settings.write("[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n")
        if index := os.environ.get("PIP_INDEX_URL"):
            pip_settings.write(f"index-url = {index}\n")
        pip_settings.flush()
        command = ["buildah", "build", "--quiet", "--format=docker", "--pull-never"]
        command += ["--volume=/etc/ssl/certs:/etc/ssl/certs:ro"]
        command += [f"--volume={pip_settings.name}:/etc/pip.conf:ro", f"--build-arg=BASE={BASE}"]
        output(*command, "--file", ROOT / "docker/Dockerfile", "--tag", IMAGE, ROOT)


def inside(root: str, config: dict, *command: str, **env: object) -> list[str]:
    """Returns a command line that runs `command` as the image's user, in its files at `root`."""
    variables = [*config["Env"], *(f"{name}={value}" for name, value in env.items())]
    enter = ["unshare", "--mount", "sh", "-ec", ENTER, root, f"--userspec={config['User']}", root]
    return [*enter, "env", "-i", *variables, *command]


def check(
    root: str, config: dict, recording: Path, title: str, *launcher: str, **env: object
) -> None:
    """Starts the image's server, checks its health, an upload, a job and a stream, and stops it.

    The streamed output must agree with the library's. A `launcher` replaces the entry point's
    interpreter, and `env` adds environment variables.
    """
    samples, rate = soundfile.read(recording, dtype="float32")
    entrypoint = [*launcher, *config["Entrypoint"][1:]] if launcher else config["Entrypoint"]
    began = time.monotonic()
    with Server(inside(root, config, *entrypoint, DEREVERB_HOST="127.0.0.1", **env)) as server:
        ready = time.monotonic() - began
        assert "compiling" not in server.log, "the image had no kernels for this processor"
        assert server.family()[0].uids().real != 0
        assert server.metric("max_streams") == 150, "the quota was not honoured"
        health = inside(root, config, *config["Healthcheck"]["Test"][1:], DEREVERB_PORT=server.port)
        subprocess.run(health, check=True)
        assert server.upload(SAMPLE.read_bytes()).status_code == 200
        job = submit(server, SAMPLE.read_bytes(), {"method": "studio"})
        assert finished(server, job)["status"] == "done"

        with server.connect(
            sample_rate=rate, channels=samples.shape[1], encoding="float32"
        ) as socket:
            socket.send(samples.tobytes())
            socket.send('{"type":"Finalize"}')
            enhanced = np.frombuffer(read_to_end(socket, until="Finalized").audio, "<f4")
            cpu = server.metric("cpu_seconds_total", route="stream") * rate / len(samples)
            server.process.terminate()
            ending = read_to_end(socket)
        assert ending.kinds == ["Draining", "Metadata"], ending
        assert ending.close_code == 1012, ending
        assert server.process.wait(30) == 0
    agreement = agreement_db(dereverb.enhance(samples, rate), enhanced)
    assert agreement > 60
    print(f"{title}: ready in {ready:.1f} s, RTF {cpu:.4f}, {agreement:.0f} dB from the library")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, nargs="?", default=SAMPLE)
    parser.add_argument("--no-build", action="store_true", help="check the image built last time")
    arguments = parser.parse_args()
    if not arguments.no_build:
        output(BIN / "hadolint", ROOT / "docker/Dockerfile")
        make_base()
        build()
    config = json.loads(output("buildah", "inspect", "--type=image", IMAGE))["Docker"]["config"]
    container = output("buildah", "from", "--pull-never", IMAGE)
    try:
        root = output("buildah", "mount", container)
        print("size:", output("du", "-sh", root).split()[0])
        check(root, config, arguments.recording, "this processor")
        for level in ["x86-64-v3", "x86-64-v2"] if os.uname().machine == "x86_64" else []:
            check(root, config, arguments.recording, f"{level} kernels", NUMBA_CPU_NAME=level)
        if qemu := shutil.which("qemu-x86_64-static"):
            shutil.copy(qemu, root)
            launcher = "/qemu-x86_64-static", "-cpu", "Nehalem", "/opt/dereverb/bin/python"
            # An emulated server is slower than real time, and by default would refuse the stream.
            title = "an emulated Nehalem"
            check(root, config, arguments.recording, title, *launcher, DEREVERB_MAX_LOAD=1)
    finally:
        output("buildah", "rm", container)


if __name__ == "__main__":
    main()
