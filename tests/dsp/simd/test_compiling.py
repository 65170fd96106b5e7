import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import event

import dereverb
from dereverb.dsp.simd import compiling
from tests.support.audio.sounds import METHODS, RATE, enhance, room


def python(code, **env):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | env, text=True).strip()


def test_no_option_causes_a_compile():
    dereverb.Stream(RATE, 2)
    compiling.compile_all()
    with event.install_recorder("numba:compiler_lock") as recorder:
        for n, method in enumerate(METHODS):
            enhance(room(0.3, 2 + n), method=method, ctf_length=2 + n, denoise=True)
    assert not recorder.buffer


def test_a_new_process_finds_the_kernels_in_the_cache():
    code = """
import dereverb.engine.stream, dereverb.dsp.simd.compiling as compiling, numba.core.event as event
with event.install_recorder("numba:compile") as recorder:
    compiling.compile_all()
print(len(recorder.buffer))"""
    assert python(code) == "0"


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    code = "from dereverb.dsp.resample import _interpolate; print(callable(_interpolate.compiled))"
    assert python(code, DEREVERB_KERNEL_CACHE=str(tmp_path / "file/below")) == "True"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the mode is x86's")
def test_kernels_leave_denormals_as_they_found_them():
    enhance(room(0.3), method="smif-beam", denoise=True)
    assert sys.float_info.min / 4 > 0


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [("import dereverb; dereverb.Stream", "fastapi"), ("import dereverb.cli", "numpy")],
)
def test_imports_stay_light(code, unwanted):
    assert python(f"{code}; import sys; print({unwanted!r} in sys.modules)") == "False"


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_rebuilt(tmp_path, pattern):
    code = """
from dereverb.dsp.resample import _interpolate
import numba.core.event as event
with event.install_recorder("numba:compile") as recorder:
    _interpolate.compiled
print(bool(recorder.buffer))"""
    python(code, DEREVERB_KERNEL_CACHE=str(tmp_path))
    next(tmp_path.rglob(pattern)).write_bytes(b"")
    assert [python(code, DEREVERB_KERNEL_CACHE=str(tmp_path)) for _ in "12"] == ["True", "False"]


def test_a_change_to_the_limits_that_kernels_hold_makes_the_cache_stale(tmp_path):
    shutil.copytree(Path(dereverb.__file__).parent, tmp_path / "dereverb")
    code = "from dereverb.dsp.simd.compiling import cache_folder; print(cache_folder())"
    with (tmp_path / "dereverb/options.py").open("a") as options:
        options.write("MAX_MICS = 32\n")
    assert python(code, PYTHONPATH=str(tmp_path)) != str(compiling.cache_folder())


def test_the_caches_of_other_releases_go_once_they_have_not_been_used_for_a_month(tmp_path):
    old, recent, foreign = (tmp_path / (digit * 16) for digit in "012")
    for folder, name in (old, "a.nbi"), (recent, "a.nbi"), (foreign, "notes.txt"):
        folder.mkdir()
        (folder / name).touch()
    for folder in old, foreign:
        os.utime(folder, (0, 0))
    python(
        "from dereverb.dsp.simd.compiling import *; cache_folder()",
        DEREVERB_KERNEL_CACHE=str(tmp_path),
    )
    assert sorted(tmp_path.iterdir()) == [recent, foreign]
