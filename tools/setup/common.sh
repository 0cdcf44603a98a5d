# What quickstart and test share. Sourced by bash at the top of the tree.

build_packages=(
    build-essential meson ninja-build pkg-config scdoc
    fuse3 libfuse3-dev libjansson-dev libmd-dev libxxhash-dev zlib1g-dev
)

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        die "this needs root and there is no sudo; as root, run: $*"
    fi
}

# Asks apt only for what is missing, so a second run needs neither the network nor root.
install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "There is no apt-get, so these or their like must be installed already: $*" >&2
        return
    fi
    local package missing=()
    for package; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -x installed \
            >/dev/null || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing ${missing[*]}"
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
    as_root "${apt[@]}" update </dev/null || echo "Trying the package lists that are here." >&2
    as_root "${apt[@]}" install -y --no-install-recommends "${missing[@]}" </dev/null >/dev/null ||
        die "cannot install ${missing[*]}; see apt's message above"
}

# build DIRECTORY [MESON OPTION]...
build() {
    local directory=$1 again=()
    shift
    [[ -f $directory/build.ninja ]] && again=(--reconfigure)
    local said
    said=$(meson setup "${again[@]}" "$directory" "$@" 2>&1) || { echo "$said" >&2; return 1; }
    ninja --quiet -C "$directory"
}
