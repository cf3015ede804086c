# shellcheck shell=sh
# Sourced by the scripts beside it, with $root set to the checkout.
# `environment EXTRAS` makes or updates .venv with pinned versions and puts it on the PATH.

find_python() {
    for candidate in ${PYTHON:-} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "Python 3.11 or later is needed. Install it, or name it in \$PYTHON." >&2
    return 1
}

environment() {
    venv="${root:?}/.venv"
    if [ ! -x "$venv/bin/pip" ]; then
        python=$(find_python)
        "$python" -m venv "$venv"
    fi
    stamp="$venv/installed-$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum | cut -d' ' -f1)"
    if ! grep -qs "^extras:$1" "$stamp"; then
        echo "Installing vinbatch into $venv (once; a minute or two)" >&2
        (cd "$root" && "$venv/bin/pip" install --quiet --disable-pip-version-check --no-compile \
            --constraint constraints.txt --editable ".${1:+[$1]}")
        echo "extras:$1" >>"$stamp"
    fi
    # Modules are compiled as they are first imported. Unless that is kept, every Ray process does it again.
    unset PYTHONDONTWRITEBYTECODE
    PATH="$venv/bin:$PATH"
    export PATH
}
