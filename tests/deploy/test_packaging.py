import os
import runpy
import shutil
import subprocess
import sys
import zipfile

import kubernetes_validate
import pytest
import soundfile
import yaml

from dereverb.server.settings import Settings
from tests.support.audio.sounds import ROOT, SAMPLE
from tests.support.server import BIN, Server

PIP = sys.executable, "-m", "pip", "--quiet"
OFFLINE = "--no-deps", "--no-build-isolation", "--no-index"


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_outside_the_checkout(program, tmp_path, route):
    copy, target = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(
        ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    )
    if route == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "-w", tmp_path, copy], check=True)
        (source,) = tmp_path.glob("smif_dereverb-*.whl")
        with zipfile.ZipFile(source) as wheel:
            scripts = "dereverb_browser/dereverb.js", "dereverb_browser/views/view.js"
            assert {"dereverb/py.typed", *scripts} <= set(wheel.namelist())
    else:
        git = program("git"), "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost"
        for step in ["init", "-q"], ["add", "."], ["commit", "-qm", "All"]:
            subprocess.run([*git, *step], check=True)
        source = f"git+{copy.as_uri()}"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", target, source], check=True)
    shutil.rmtree(copy)

    env, command = os.environ | {"PYTHONPATH": str(target)}, target / "bin/dereverb"
    homes = "import dereverb as a, dereverb_browser as b; print(a.__file__, b.__file__)"
    found = subprocess.check_output([sys.executable, "-c", homes], env=env, cwd=tmp_path, text=True)
    assert found.count(str(target)) == 2
    subprocess.run([command, "process", SAMPLE, "out.wav"], env=env, cwd=tmp_path, check=True)
    assert soundfile.info(tmp_path / "out.wav").frames == soundfile.info(SAMPLE).frames
    with Server([command], env=env, cwd=tmp_path) as server:
        assert "Try the sample" in server.request("GET", "/").text
        sample = server.request("GET", "/static/sample.wav").content
        assert server.upload(sample).content == (tmp_path / "out.wav").read_bytes()


def test_the_dockerfile_passes_hadolint():
    result = subprocess.run([BIN / "hadolint", ROOT / "docker/Dockerfile"], capture_output=True)
    assert result.returncode == 0, result.stdout.decode()


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="the levels are x86's")
def test_the_image_picks_only_what_the_processor_has(monkeypatch):
    entrypoint = runpy.run_path(ROOT / "docker/entrypoint.py")
    features = dict.fromkeys(" ".join(entrypoint["LEVELS"].values()).split(), True)
    monkeypatch.setattr("llvmlite.binding.get_host_cpu_features", lambda: features)
    for lacking, level in (None, "v4"), ("avx512vl", "v3"), ("fma", "v2"):
        features[lacking] = False
        assert entrypoint["best_level"]() == f"x86-64-{level}"


def manifests():
    texts = [path.read_text() for path in ROOT.glob("docker/kubernetes/*.yaml")]
    return {each["kind"]: each for text in texts for each in yaml.safe_load_all(text)}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_manifests_fit_their_schemas():
    assert len(manifests()) == 4
    for manifest in manifests().values():
        kubernetes_validate.validate(manifest, "1.33", strict=True)
    manifest["spec"]["mistyped"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest, "1.33", strict=True)


def test_grace_periods_outlast_the_drain():
    pod = manifests()["Deployment"]["spec"]["template"]["spec"]
    pre_stop = int(pod["containers"][0]["lifecycle"]["preStop"]["exec"]["command"][1])
    assert pod["terminationGracePeriodSeconds"] > pre_stop + Settings().shutdown_seconds + 2
    replica = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]["replica-2"]
    assert int(replica["stop_grace_period"].removesuffix("s")) > Settings().shutdown_seconds + 2


def test_what_pip_leaves_behind_is_ignored(program, tmp_path):
    shutil.copy(ROOT / ".gitignore", tmp_path)
    subprocess.run([program("git"), "init", "-q"], cwd=tmp_path, check=True)
    assert not subprocess.call(["git", "check-ignore", "clients/python/build/lib"], cwd=tmp_path)
