# Sourced by demo.sh and test.sh, after they set $root.

# use_environment FOLDER EXTRAS: install the checkout there if need be, and put it on the PATH.
use_environment() {
    folder="$root/$1"
    if [ ! -x "$folder/bin/pip" ]; then
        for python in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python} none; do
            if [ "$python" = none ]; then
                echo "gaiacal needs Python 3.11 or later; install it, or name it in PYTHON" >&2
                exit 1
            fi
            "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
        done
        "$python" -m venv --clear "$folder"
    fi
    if ! cmp -s "$root/pyproject.toml" "$folder/installed.toml"; then
        echo "Installing gaiacal and its dependencies into $folder" >&2
        "$folder/bin/pip" install --quiet --no-compile --editable "$root$2" >&2
        cp "$root/pyproject.toml" "$folder/installed.toml"
    fi
    # Only the modules in use get compiled, which is much quicker than compiling them all.
    unset PYTHONDONTWRITEBYTECODE
    PATH="$folder/bin:$PATH"
}
