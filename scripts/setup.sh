#!/usr/bin/env bash
# Sets up .venv with subdiffx, DOLFINx and the development tools. Needs no root, and does nothing
# when .venv is up to date. PYTHON chooses the interpreter of a new .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

python=.venv/bin/python
stamp=.venv/.ready           # what .venv was made from, and where
unfinished=.venv/.unfinished # there from creation until the first complete install

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# DOLFINx compiles its forms against Python's headers, so an interpreter without them is no use.
suitable() {
    "$1" -c '
import ensurepip, os, sys, sysconfig, venv
headers = os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
sys.exit(sys.version_info < (3, 12) or not headers or bool(sysconfig.get_config_var("Py_GIL_DISABLED")))
' >/dev/null 2>&1
}

find_python() {
    local candidate
    for candidate in python3.12 python3.13 python3 \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[2-9]*/bin/python3 \
        python3.14 .tools/python/*/bin/python3; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

fetch_python() {
    local uv=uv
    echo "Found no Python 3.12 or newer with venv and headers. Getting one into .tools/ with uv."
    if ! command -v uv >/dev/null; then
        uv=.tools/uv/bin/uv
        python3 -m pip install --quiet --upgrade --target .tools/uv uv || return
    fi
    UV_PYTHON_INSTALL_DIR="$PWD/.tools/python" UV_PYTHON_BIN_DIR="$PWD/.tools/bin" "$uv" python install 3.12
}

create() {
    local base
    if [[ -n ${PYTHON:-} ]]; then
        base=$PYTHON
        suitable "$base" || fail "PYTHON=$base is not a Python 3.12 or newer with venv and headers."
    elif ! base=$(find_python); then
        { fetch_python && base=$(find_python); } || fail \
            "Could not get Python 3.12. Install it, with venv and headers, in one of these ways:" \
            "    sudo apt install python3.12-venv python3.12-dev" \
            "    pyenv install 3.12" \
            "    conda create -n py312 python=3.12" \
            "Then run make again, with PYTHON=/path/to/python3.12 if it is not on the PATH."
    fi
    # In an activated .venv, the interpreter that was found is about to be removed.
    base=$("$base" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    echo "Creating .venv with $base"
    rm -rf .venv
    mkdir .venv
    touch "$unfinished"
    "$base" -m venv .venv
}

install() {
    echo "Installing subdiffx and DOLFINx into .venv"
    "$python" -m pip install --quiet --constraint constraints.txt --editable ".[binary,dev]" || fail \
        "The install failed: see pip's message above, then run make again." \
        "The DOLFINx wheel needs glibc 2.34 or newer. Without that, use conda or the Dockerfile."
}

works() {
    "$python" -c 'import subdiffx; subdiffx.solve' && [[ -x .venv/bin/subdiffx && -x .venv/bin/mpirun ]]
}

usable() {
    [[ ! -e $unfinished ]] && suitable "$python" && "$python" -m pip --version >/dev/null 2>&1 &&
        [[ ! -e $stamp || $(head -n 1 "$stamp") == "$(pwd -P)" ]] # a venv cannot be moved
}

wanted=$(pwd -P && cat pyproject.toml constraints.txt | cksum)
if [[ -e $stamp && $(<"$stamp") == "$wanted" ]] && works 2>/dev/null; then
    exit
fi

[[ $(uname -sm) == "Linux x86_64" ]] || fail \
    "make installs DOLFINx from a wheel that exists only for Linux x86-64." \
    "Here, get DOLFINx 0.11 and slepc4py from conda or Spack and run: pip install -e \".[dev]\"" \
    "Or use the Dockerfile."
compiler=${CC:-gcc}
command -v "${compiler%% *}" >/dev/null || fail \
    "DOLFINx needs a C compiler to compile its forms. Install gcc, or name another with CC."

if ! { usable && install && works 2>/dev/null; }; then
    create
    install
    works || fail "DOLFINx is installed in .venv but does not load: see the message above."
fi
echo "$wanted" >"$stamp"
rm -f "$unfinished"
