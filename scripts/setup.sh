#!/usr/bin/env bash
# Sets up .venv with subdiffx, DOLFINx and the development tools. Needs no root, and does nothing
# when .venv is up to date.
#
# .venv is of one of two kinds, and keeps its kind unless DOLFINX names the other:
#   DOLFINX=conda  a conda environment made from environment.yml. CONDA chooses the tool.
#   DOLFINX=wheel  a venv with a community wheel of DOLFINx. PYTHON chooses its interpreter.
# A new one is of the first kind if a conda tool is found and succeeds, and PYTHON is not given.
set -euo pipefail
cd "$(dirname "$0")/.."

python=.venv/bin/python
stamp=.venv/.ready           # what .venv was made from, and where
unfinished=.venv/.unfinished # there from creation until the first complete install
recipe=.venv/.environment    # the environment.yml that a conda environment was made from

# An activated .venv may be about to be removed, so nothing is taken from it.
PATH=:$PATH:
PATH=${PATH//":$PWD/.venv/bin:"/:}
PATH=${PATH:1:${#PATH}-2}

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

check_wheel_platform() {
    local compiler=${CC:-gcc}
    [[ $(uname -sm) == "Linux x86_64" ]] || fail \
        "The DOLFINx wheel exists only for Linux x86-64. Here, make needs micromamba, mamba or conda." \
        "Or get DOLFINx 0.11 and slepc4py from Spack and run: pip install -e \".[dev]\""
    command -v "${compiler%% *}" >/dev/null || fail \
        "DOLFINx needs a C compiler to compile its forms. Install gcc, or name another with CC."
}

create_for_wheel() {
    local base
    check_wheel_platform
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

# A shell knows these tools as functions, which a script does not inherit. It exports their paths.
find_conda() {
    local candidate
    for candidate in micromamba mamba "${MAMBA_EXE:-}" conda "${CONDA_EXE:-}"; do
        command -v "${CONDA:-$candidate}" && return
    done
    return 1
}

# Says why, if it fails.
create_with_conda() {
    local tool
    if ! tool=$(find_conda); then
        echo "Found no ${CONDA:-micromamba, mamba or conda}." >&2
        return 1
    elif [[ $(pwd -P) == *[[:space:]]* ]]; then
        echo "conda's compiler does not work under a path that holds a space." >&2
        return 1
    fi
    echo "Creating .venv from environment.yml with $tool"
    rm -rf .venv
    if ! CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$tool" env create --quiet --prefix "$(pwd -P)/.venv" --file environment.yml </dev/null; then
        echo "$tool could not create the environment." >&2
        return 1
    fi
    touch "$unfinished"
    # Two things that a venv has: bin/activate, and no sight of the packages in the user's home.
    "$python" -c 'import venv; new = venv.EnvBuilder(); new.setup_scripts(new.ensure_directories(".venv"))' &&
        echo "include-system-site-packages = false" >.venv/pyvenv.cfg &&
        cp environment.yml "$recipe"
}

install() {
    local extras=dev constraints=constraints.txt
    if [[ $(present_kind) == conda ]]; then
        constraints=.venv/constraints.txt
        "$python" scripts/constraints.py >"$constraints" || return
    else
        extras=binary,dev
    fi
    echo "Installing subdiffx[$extras] into .venv"
    "$python" -m pip install --quiet --constraint "$constraints" --editable ".[$extras]" || fail \
        "The install failed: see pip's message above, then run make again." \
        "The DOLFINx wheel needs glibc 2.34 or newer. Without that, use conda: make setup DOLFINX=conda"
}

works() {
    "$python" -c 'import subdiffx; subdiffx.solve' && [[ -x .venv/bin/subdiffx && -x .venv/bin/mpirun ]]
}

# Nothing, if no install has been completed.
finished_kind() {
    if [[ -d .venv && ! -e $unfinished ]] && [[ -e $stamp || ! -d .venv/conda-meta ]]; then present_kind; fi
}

present_kind() {
    if [[ -d .venv/conda-meta ]]; then echo conda; else echo wheel; fi
}

made_from() {
    pwd -P
    cat pyproject.toml constraints.txt | cksum
}

# Whether pip can bring .venv up to date. Neither kind can be moved.
usable() {
    [[ -n $kind && $kind == "$(finished_kind)" ]] &&
        [[ ! -e $stamp || $(head -n 1 "$stamp") == "$(pwd -P)" ]] &&
        [[ $kind == wheel || (-e $recipe && $(<"$recipe") == "$(<environment.yml)") ]] &&
        suitable "$python"
}

create() {
    if [[ $kind == conda ]]; then
        create_with_conda || fail "For the wheel in place of conda-forge's DOLFINx: make setup DOLFINX=wheel"
    elif [[ $kind == wheel || -n ${PYTHON:-} ]]; then
        create_for_wheel
    elif ! create_with_conda; then
        echo "Falling back on the DOLFINx wheel."
        create_for_wheel
    fi
}

[[ ${DOLFINX:-} =~ ^(conda|wheel|)$ ]] || fail "DOLFINX=$DOLFINX is not known. Use conda or wheel."
kind=${DOLFINX:-$(finished_kind)}

if usable && [[ -e $stamp && $(<"$stamp") == "$(made_from)" ]] && works 2>/dev/null; then
    exit
fi
if ! { usable && "$python" -m pip --version >/dev/null 2>&1 && install && works 2>/dev/null; }; then
    create
    install
    works || fail "DOLFINx is installed in .venv but does not load: see the message above."
fi
made_from >"$stamp"
rm -f "$unfinished"
if [[ $(present_kind) == conda ]]; then
    echo ".venv has conda-forge's DOLFINx, with MPICH."
else
    echo ".venv has the community wheel of DOLFINx, with MPICH."
fi
