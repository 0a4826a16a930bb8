"""Building and loading the native library. The compiler and the other platforms are mocks."""

import runpy
import shlex
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import pytest
from helpers import ROOT, needs_native

from zonojax.maths.kernels.native import build, library

WRITES_ITS_WORDS = "import sys; open(sys.argv[-1], 'w').write(' '.join(sys.argv[1:]))"
FAILS = "raise SystemExit('In file included from batch.h:\\nffi.h:9: error: <variant> is missing')"


def use_compiler(monkeypatch, program):
    """Make `CXX` a Python program."""
    monkeypatch.setenv("CXX", shlex.join([sys.executable, "-S", "-c", program]))


def pretend(monkeypatch, system, machine):
    """Change the platform for the build alone."""
    monkeypatch.setattr(build, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(build, "platform", SimpleNamespace(machine=lambda: machine))


@pytest.fixture
def sources(tmp_path, monkeypatch):
    """A copy of the C++ with no library, which is where the loader looks."""
    copy = tmp_path / "zonojax/maths/kernels/native"
    shutil.copytree(build.SOURCES, copy, ignore=shutil.ignore_patterns("kernels-*", build.FAILURE))
    monkeypatch.setattr(library, "SOURCES", copy)
    monkeypatch.delenv(library.SWITCH, raising=False)
    return copy


@pytest.fixture
def wheel(tmp_path, sources):
    """Run the wheel's hook on the copy, and give what it tells hatchling, and its warnings."""
    pytest.importorskip("hatchling")

    def run():
        app, data = mock.Mock(), {"force_include": {}}
        hook_class = runpy.run_path(str(ROOT / "hatch_build.py"))["NativeKernels"]
        hook = hook_class(str(tmp_path), {}, None, None, ".", "wheel", app)
        hook.initialize("standard", data)
        hook.finalize("standard", data, "")
        return data, str(app.display_warning.call_args_list)

    return run


def problem():
    """Why a new process would not load the library."""
    found = library.library.__wrapped__()
    assert found.handle is None
    return found.problem


def test_a_failed_build_shows_the_compiler_s_message_then_and_at_run_time(wheel, monkeypatch):
    use_compiler(monkeypatch, FAILS)
    data, warnings = wheel()
    assert "<variant> is missing" in warnings and "tag" not in data
    assert list(data["force_include"].values()) == [f"zonojax/maths/kernels/native/{build.FAILURE}"]
    cause, error, mend = problem().splitlines()
    assert cause == f"the native kernels could not be built: {sys.executable} failed."
    assert error == "  ffi.h:9: error: <variant> is missing"
    assert "build.py" in mend and "Install" not in mend


def test_a_long_message_is_cut(sources):
    (sources / build.FAILURE).write_text("g++ failed.\n" + "error: one more\n" * 500)
    assert problem().count("one more") == 12


def test_only_a_user_with_no_compiler_is_told_to_install_one(wheel, tmp_path, monkeypatch):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    data, warnings = wheel()
    assert data == {"force_include": {}} and "no C++ compiler" in warnings
    assert "Install a C++ compiler" in problem()
    monkeypatch.setenv("CXX", "no-such-compiler")
    wheel()
    assert "no-such-compiler cannot be run" in problem() and "Install" not in problem()


def test_a_compiler_that_writes_nothing_has_failed(tmp_path, monkeypatch):
    use_compiler(monkeypatch, "pass")
    with pytest.raises(build.BuildError, match="failed"):
        build.build(tmp_path)


def test_a_build_replaces_an_earlier_one_and_its_failure(wheel, sources, monkeypatch):
    earlier = [sources / build.FAILURE, sources / "kernels-0000000000-portable.so"]
    for path in earlier:
        path.touch()
    use_compiler(monkeypatch, WRITES_ITS_WORDS)
    wheel()
    assert not any(map(Path.exists, earlier))
    assert "do not load" in problem() and "build.py" in problem()  # It is no real library.


@needs_native
def test_a_library_that_jaxlib_refuses_gives_way_to_the_twins(monkeypatch):
    refusal = jax.errors.JaxRuntimeError("unsupported API version")
    monkeypatch.setattr(jax.ffi, "register_ffi_target", mock.Mock(side_effect=refusal))
    assert "unsupported API version" in problem() and "build.py" in problem()


@pytest.mark.parametrize(
    ("system", "named", "words"),
    [
        ("win32", r"C:\mingw64\bin\g++.exe", [r"C:\mingw64\bin\g++.exe"]),
        ("win32", r'"C:\Program Files\g++.exe" -m64', [r"C:\Program Files\g++.exe", "-m64"]),
        ("linux", "ccache '/my tools/g++'", ["ccache", "/my tools/g++"]),
        ("linux", "./my g++", ["./my g++"]),
    ],
)
def test_cxx_is_read_as_its_platform_writes_it(monkeypatch, system, named, words):
    Path("my g++").touch()
    pretend(monkeypatch, system, "x86_64")
    monkeypatch.setenv("CXX", named)
    assert build._compiler() == words


@pytest.mark.parametrize(
    ("system", "machine", "endings", "flags"),
    [
        ("linux", "x86_64", ["portable.so", "avx2.so"], "-fPIC"),
        ("linux", "aarch64", ["portable.so"], "-fPIC"),
        ("darwin", "arm64", ["portable.so"], "-fPIC -arch arm64"),
        ("darwin", "x86_64", ["portable.so", "avx2.so"], "-fPIC -arch x86_64"),
        ("win32", "AMD64", ["portable.dll"], "-static"),
    ],
)
def test_each_platform_gets_its_own_builds(tmp_path, monkeypatch, system, machine, endings, flags):
    pretend(monkeypatch, system, machine)
    monkeypatch.setattr(build, "_compiler", lambda: [sys.executable, "-c", WRITES_ITS_WORDS])
    monkeypatch.setenv("CXXFLAGS", "-ffast-math")
    files = build.build(tmp_path)
    assert [file.name.rpartition("-")[2] for file in files] == endings
    for file in files:
        words = file.read_text()
        assert f"-fvisibility=hidden {flags} -isystem" in words and "fast-math" not in words
        assert ("-mavx2" in words) == ("avx2" in file.name)


@pytest.mark.parametrize(
    ("reported", "tag"),
    [
        ("macosx-15.2-arm64", "macosx_15_0_arm64"),
        ("linux-x86_64", "linux_x86_64"),
        ("win-amd64", "win_amd64"),
    ],
)
def test_the_wheel_s_tag_is_one_that_its_machine_accepts(wheel, monkeypatch, reported, tag):
    tags = pytest.importorskip("packaging.tags")
    accepted = {
        "macosx-15.2-arm64": list(tags.mac_platforms((15, 2), "arm64")),
        "linux-x86_64": ["manylinux_2_36_x86_64", "musllinux_1_2_x86_64", "linux_x86_64"],
        "win-amd64": ["win_amd64"],
    }
    monkeypatch.setattr("sysconfig.get_platform", lambda: reported)
    monkeypatch.setattr(tags, "platform_tags", lambda: iter(accepted[reported]))
    use_compiler(monkeypatch, WRITES_ITS_WORDS)
    data, _ = wheel()
    assert (data["tag"], data["pure_python"]) == (f"py3-none-{tag}", False)
    assert (
        f"zonojax/maths/kernels/native/{build.library_name('portable')}"
        in data["force_include"].values()
    )
